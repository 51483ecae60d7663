"""Reads a folder into a value that a test can compare."""


def tree(folder):
    """Returns the contents of each file, hidden ones included, by its path from the folder."""
    files = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files if path.is_file()}
