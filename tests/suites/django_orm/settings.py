"""Settings for Django's runtests.py. `suite.run_tests` sets the variables."""

import json
import os

DATABASES = json.loads(os.environ["SUITE_DATABASES"])
TEST_RUNNER = os.environ["SUITE_RUNNER"]
SECRET_KEY = "only for tests"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
# Django's tests are written for these two.
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
USE_TZ = False
