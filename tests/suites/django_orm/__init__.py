"""The ORM tests of Django. `suite` drives them; `settings`, `runner` and `backend` are loaded by Django."""
