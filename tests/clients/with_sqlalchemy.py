"""SQLAlchemy with reflection. Arguments: the proxy's port and the database."""

import sys

import sqlalchemy as sa
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session

# The documented lines go here.

engine = sa.create_engine(f"postgresql+psycopg://app:demo@127.0.0.1:{sys.argv[1]}/{sys.argv[2]}")
base = automap_base()
with Session(engine, info={"user": "alice"}) as session:
    base.prepare(autoload_with=session.connection())
    Note, Tag = base.classes.notes, base.classes.tags
    assert [column.name for column in Note.__table__.columns] == ["id", "owner", "body", "secret", "mood"]
    session.add_all([Note(owner="alice", body="four"), Note(owner="alice", body="five")])
    session.commit()
    counted = sa.select(Note, sa.func.count(Tag.id)).outerjoin(Tag).where(Note.body.contains("o")).group_by(Note.id)
    assert sorted((note.body, note.secret, count) for note, count in session.execute(counted)) == [("four", None, 0), ("one", None, 2)]
with Session(engine, info={"user": "bob"}) as session:
    assert session.scalars(sa.select(Note.body)).all() == ["two"]
