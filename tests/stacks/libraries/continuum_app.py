"""Run as a program, since Continuum listens to every mapper and session of its process."""

import sys
from datetime import timedelta

from pydantic import BaseModel
from sqlalchemy import String, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, configure_mappers, mapped_column
from sqlalchemy_continuum import make_versioned

import labox_orm
from labox_orm import StorableFile, StorableMixin, StorableType

make_versioned(user_cls=None)


class Text(BaseModel):
    words: list[str]


class Base(DeclarativeBase):
    pass


class Author(Base):
    __tablename__, __versioned__ = "authors", {}
    id: Mapped[int] = mapped_column(primary_key=True)


class Article(StorableMixin, Base):
    __tablename__, __versioned__ = "articles", {}
    id: Mapped[int] = mapped_column(primary_key=True)
    title: Mapped[str] = mapped_column(String(20))
    text: Mapped[Text] = mapped_column(StorableType(Text))
    file: Mapped[StorableFile | None] = mapped_column(StorableType(StorableFile))


def main(url, folder):
    configure_mappers()
    labox_orm.configure(storage=folder)
    engine = create_engine(url)
    Base.metadata.create_all(engine)
    with Session(engine) as session:
        article = Article(id=1, title="a", text=Text(words=["one"]), file=StorableFile(b"1", "f"))
        session.add(article)
        session.commit()
        article.text.words.append("two")
        session.commit()
        article.text, article.file = Text(words=["three"]), StorableFile(b"2", "f")
        session.commit()
    with Session(engine) as session:
        session.get(Article, 1).title = "b"
        session.commit()
    assert labox_orm.collect(engine, grace=timedelta(0)).ok

    with Session(engine) as session:
        article = session.get(Article, 1)
        versions = article.versions.all()
        words = [it.text.words for it in versions]
        assert words == [["one"], ["one", "two"], ["three"], ["three"]], words
        assert [it.file.read() for it in versions] == [b"1", b"1", b"2", b"2"]
        assert versions[3].changeset == {"title": ["a", "b"]}
        versions[1].revert()
        session.commit()
        assert (article.text.words, article.file.read()) == (["one", "two"], b"1")
        session.delete(article)
        session.commit()
    assert labox_orm.verify(engine).ok
    print("done")


if __name__ == "__main__":
    main(*sys.argv[1:])
