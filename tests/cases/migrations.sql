-- A migration history, one step on each line. It starts from `notes`, which has a row policy, and `open`, which has none.
CREATE TABLE events (id int NOT NULL, owner text, at date DEFAULT current_date) PARTITION BY RANGE (id)
CREATE TABLE events_1 PARTITION OF events FOR VALUES FROM (0) TO (10); INSERT INTO events VALUES (1, 'alice'), (2, 'bob')
CREATE VIEW listed AS SELECT id, body FROM open; CREATE VIEW outer_list AS SELECT id, body FROM listed
-- The policy is loaded here.
ALTER TABLE notes ADD added int DEFAULT 7
BEGIN; ALTER TABLE open ADD later text; SELECT pg_sleep(1.5); ALTER TABLE events ALTER owner SET DEFAULT 'none'; COMMIT
CREATE INDEX CONCURRENTLY notes_words ON notes USING gin (to_tsvector('english', body))
CREATE OR REPLACE VIEW listed AS SELECT id, body FROM notes
BEGIN; DROP VIEW outer_list, listed; CREATE VIEW listed AS SELECT id, body FROM open; CREATE VIEW outer_list AS TABLE listed; COMMIT
BEGIN; DROP VIEW outer_list, listed; CREATE VIEW listed AS SELECT id, body FROM notes; CREATE VIEW outer_list AS TABLE listed; SELECT pg_sleep(1.5); COMMIT
CREATE TABLE events_2 (LIKE events); INSERT INTO events_2 VALUES (11, 'alice'), (12, 'bob')
ALTER TABLE events ATTACH PARTITION events_2 FOR VALUES FROM (10) TO (20)
ALTER TABLE events DETACH PARTITION events_1 CONCURRENTLY
ALTER TABLE events ATTACH PARTITION events_1 FOR VALUES FROM (0) TO (10)
CREATE OR REPLACE VIEW listed AS SELECT DISTINCT id, body FROM open
BEGIN; CREATE OR REPLACE VIEW listed AS SELECT id, body FROM notes; ROLLBACK
BEGIN; CREATE OR REPLACE VIEW listed AS SELECT id, body FROM notes; SELECT pg_sleep(0.5); COMMIT
DROP INDEX CONCURRENTLY notes_words
CREATE SCHEMA shop; CREATE TYPE shop.mood AS ENUM ('sad', 'glad'); CREATE DOMAIN shop.amount AS int DEFAULT 1; CREATE COLLATION shop.plain FROM "C"
CREATE FUNCTION shop.one() RETURNS int LANGUAGE sql IMMUTABLE AS 'SELECT 1'; CREATE SEQUENCE shop.numbers
CREATE TABLE shop.makers (id serial PRIMARY KEY, name text COLLATE shop.plain, mood shop.mood DEFAULT 'sad', stock shop.amount)
CREATE TABLE shop.items (number int GENERATED ALWAYS AS IDENTITY, maker int REFERENCES shop.makers, size int DEFAULT shop.one(), sample shop.makers)
CREATE VIEW shop.joined AS SELECT j.name, j.size FROM (shop.makers JOIN shop.items ON id = maker) j WHERE mood = 'glad'
CREATE FUNCTION shop.first(shop.mood) RETURNS text BEGIN ATOMIC SELECT min(name) FROM shop.makers; END
CREATE INDEX ON shop.items ((size + shop.one())); CREATE MATERIALIZED VIEW shop.kept AS TABLE shop.joined
ALTER TABLE shop.items ADD name text
ALTER TABLE shop.makers RENAME id TO key
ALTER TABLE shop.makers RENAME name TO title
ALTER TABLE shop.makers RENAME TO "Odd ""makers"""
ALTER TYPE shop.mood RENAME VALUE 'sad' TO 'blue'
ALTER TYPE shop.mood RENAME TO humour
ALTER DOMAIN shop.amount SET DEFAULT 2
ALTER FUNCTION shop.one RENAME TO unit
ALTER COLLATION shop.plain RENAME TO simple
ALTER TABLE shop.items ALTER maker SET DEFAULT nextval('shop.numbers')
ALTER SEQUENCE shop.numbers RENAME TO figures
ALTER SEQUENCE shop.items_number_seq RENAME TO counter
ALTER TABLE shop.items ALTER maker DROP DEFAULT
ALTER SEQUENCE shop.figures OWNED BY shop.items.size
ALTER SEQUENCE shop.figures OWNED BY NONE
CREATE FUNCTION shop.pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN new; END'
CREATE TRIGGER pass BEFORE INSERT ON shop.items FOR EACH ROW EXECUTE FUNCTION shop.pass()
ALTER TABLE shop.items DISABLE TRIGGER pass
DROP TRIGGER pass ON shop.items
CREATE RULE idle AS ON DELETE TO shop.joined DO INSTEAD NOTHING; CREATE VIEW shop.above AS TABLE shop.joined
DROP RULE idle ON shop.joined
ALTER TABLE shop.items DROP CONSTRAINT items_maker_fkey
CREATE OPERATOR shop.# (RIGHTARG = shop.humour, FUNCTION = shop.first); CREATE CAST (shop.humour AS text) WITH INOUT AS IMPLICIT
CREATE TABLE shop.child () INHERITS (shop.items)
ALTER TABLE shop.child NO INHERIT shop.items
ALTER TABLE shop.items SET SCHEMA public
ALTER SCHEMA shop RENAME TO store
CREATE EXTENSION citext
ALTER EXTENSION citext ADD FUNCTION store.unit
ALTER EXTENSION citext DROP FUNCTION store.unit
ALTER TABLE items DROP name
DROP SCHEMA store CASCADE
