"""A station's answers to the requests of its hub. They are kept for good, because a restored hub may ask again."""

from sqlalchemy import insert, select

from aqdaq.store.db.bulk import insert_columns
from aqdaq.store.db.reader import StationReader
from aqdaq.store.db.replication_schema import request_answer


def stored_answer(reader: StationReader, uid: str) -> str | None:
    """Return the JSON with which the request `uid` was answered, or None if it has not been."""
    query = select(request_answer.c.answer).filter_by(station=reader.key, uid=uid)
    answer: str | None = reader.connection.scalar(query)
    return answer


def store_answer(reader: StationReader, uid: str, answer: str) -> None:
    """Store the JSON of an answer. The reader's connection must write."""
    reader.connection.execute(insert(request_answer).values(station=reader.key, uid=uid, answer=answer))


def copy_answers(source: StationReader, target: StationReader) -> None:
    """Store the answers of `source` that `target` lacks. The connection of `target` must write."""
    rows = source.connection.execute(select(request_answer).filter_by(station=source.key)).all()
    columns = {"station": target.key, "uid": [row.uid for row in rows], "answer": [row.answer for row in rows]}
    insert_columns(target.connection, request_answer, columns, "keep")
