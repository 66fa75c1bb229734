"""The public node ids."""

NAMESPACE_URI = "urn:cstr-hil"
NAMESPACE_INDEX = 2


def identifier(tag_name: str, loop: int = 1) -> str:
    """The string that identifies a tag within the namespace."""
    return tag_name if loop == 1 else f"loop{loop}.{tag_name}"


def node_id(tag_name: str, loop: int = 1) -> str:
    """A tag's node id, such as `ns=2;s=pv.cb` or `ns=2;s=loop3.pv.cb`."""
    return f"ns={NAMESPACE_INDEX};s={identifier(tag_name, loop)}"


def folder_identifier(loop: int, prefix: str = "") -> str:
    """No tag's name has a slash, so these never collide with a tag's identifier."""
    return f"loop{loop}/{prefix}"
