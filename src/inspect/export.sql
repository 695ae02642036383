-- Native grants and row-level security from `rowgate export-rls`. Run it as the tables' owner or as a superuser.
-- It replaces these roles' table privileges, and any earlier export. The roles that it creates cannot log in.
-- Other accounts lose the rows of the tables on which it enables row security, unless they own them or bypass it.
-- Rowgate's upstream account gets all rows there. What PUBLIC has been granted stays as it is.
--
-- What cannot be expressed natively:
@@

BEGIN;
SET LOCAL search_path = pg_catalog, public;
SET LOCAL client_min_messages = warning;

DO $$
DECLARE earlier record;
BEGIN
  FOR earlier IN SELECT polname, polrelid::regclass FROM pg_policy WHERE starts_with(polname, 'rowgate_rls_') LOOP
    EXECUTE format('DROP POLICY %I ON %s', earlier.polname, earlier.polrelid);
  END LOOP;
END $$;
DROP SCHEMA IF EXISTS rowgate_rls CASCADE;
CREATE SCHEMA rowgate_rls;
REVOKE ALL ON SCHEMA rowgate_rls FROM PUBLIC;

