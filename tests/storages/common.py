KEY = f"{'a' * 32}/bc/{'d' * 32}.bin"
PREFIX = f"{'a' * 32}/"
MIB = 1024 * 1024


def put(storage, *chunks, key=KEY, content_type="application/octet-stream"):
    storage.write(key, chunks, size=sum(map(len, chunks)), content_type=content_type)


def stream(storage, chunks, key=KEY):
    storage.write(key, chunks, size=None, content_type="application/octet-stream")


def failing(error, *chunks):
    yield from chunks
    raise error
