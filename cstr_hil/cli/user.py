"""`user`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from cstr_core.errors import UserError
from cstr_hil.cli.outputs import write_errors, writing

_SHORTEST_PASSWORD = 8


class Role(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"


def user(
    file: Annotated[Path, typer.Argument(help="The users file; it is made if it is missing.")],
    name: Annotated[str, typer.Argument(help="Letters, digits and . _ @ -")],
    role: Annotated[Role, typer.Option(help="Only an operator may write.")] = Role.VIEWER,
    remove: Annotated[bool, typer.Option("--remove", help="Remove this user.")] = False,
) -> None:
    """Add a login, or set its password. The password is asked for, or read from standard input."""
    import tomli_w

    from cstr_core.access import Users, hash_password, load_users
    from cstr_core.errors import require_known
    from cstr_core.settings import validate

    with write_errors(file):
        exists = file.exists()
    table = (load_users(file) if exists else Users()).model_dump()
    if remove:
        require_known(str(file), "user", [name], table["users"])
        del table["users"][name]
    else:
        table["users"][name] = {"role": role.value, "password_hash": hash_password(_password())}
    validate(Users, table)
    permissions = file.stat().st_mode if exists else 0o600
    with writing(file) as draft:
        draft.chmod(permissions)
        draft.write_text(tomli_w.dumps(table), encoding="utf-8")
    print(f"{file}: {name} is {'removed' if remove else role.value}")


def _password() -> str:
    password: str = (
        typer.prompt("Password", hide_input=True, confirmation_prompt=True)
        if sys.stdin.isatty()
        else sys.stdin.readline(1024).rstrip("\r\n")
    )
    if len(password) < _SHORTEST_PASSWORD:
        raise UserError(f"the password must have at least {_SHORTEST_PASSWORD} characters")
    return password
