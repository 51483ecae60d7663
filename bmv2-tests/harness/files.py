"""Folders, as values to compare."""


def tree(folder):
    """The contents of each file, hidden ones included, by its path from the folder."""
    files = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return {path.relative_to(folder): path.read_bytes() for path in files if path.is_file()}
