from sqlalchemy.orm import Session

from labox_orm import save


def saved(engine, value, **tags):
    """Save a value on its own, and return the manifest's id as text."""
    with Session(engine) as session, session.begin():
        return str(save(session, value, tags=tags).id)


def files_in(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in folder.rglob("*")
        if path.is_file()
    }
