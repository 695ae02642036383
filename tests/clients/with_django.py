"""Django's migrations and ORM. Arguments: the proxy's port and the database."""

import sys
from types import SimpleNamespace

import django
from django.conf import settings
from django.core.management import call_command
from django.db import models

# The documented lines go here.

SERVER = {"ENGINE": "django.db.backends.postgresql", "HOST": "127.0.0.1", "PORT": sys.argv[1], "NAME": sys.argv[2], "PASSWORD": "demo"}
settings.configure(
    DATABASES={"default": {**SERVER, "USER": "app"}, "admin": {**SERVER, "USER": "admin"}},
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth"],
)
django.setup()
call_command("migrate", database="admin")


class Note(models.Model):
    id = models.AutoField(primary_key=True)
    owner = models.TextField()
    body = models.TextField()
    secret = models.TextField(null=True)

    class Meta:
        app_label = "auth"
        db_table = "notes"


class Tag(models.Model):
    id = models.AutoField(primary_key=True)
    note = models.ForeignKey(Note, models.DO_NOTHING)

    class Meta:
        app_label = "auth"
        db_table = "tags"


def view(_request: object) -> list[tuple[str, int]]:
    note = Note.objects.select_for_update().get(id=1)
    assert note.secret is None
    note.body = "saved"
    note.save()
    Note.objects.bulk_create([Note(owner="alice", body="new"), Note(owner="alice", body="newer")])
    assert len(list(Note.objects.iterator())) == 4
    return [(it.body, it.n) for it in Note.objects.filter(body__icontains="AV").annotate(n=models.Count("tag"))]


request = SimpleNamespace(user=SimpleNamespace(get_username=lambda: "alice"))
assert globals()["rowgate_middleware"](view)(request) == [("saved", 2)]
