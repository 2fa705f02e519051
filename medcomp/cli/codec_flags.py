"""`--codec`, and a flag for each field of the codecs' options. Absent flags give None."""

import dataclasses
import types
import typing
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal

import click

from medcomp.cli.options import Command
from medcomp.codecs.registry import CODECS

_USUAL_CODEC = "[default: tree, or dht with --psnr or --ratio]"


def codec_flags(only: Mapping[str, Collection[str]] | None = None) -> Callable[[Command], Command]:
    """`only` names the codecs and their fields to offer. Its first codec is then the default."""
    fields: dict[str, dataclasses.Field[Any]] = {}
    users = defaultdict(list)
    for codec in CODECS:
        for field in dataclasses.fields(codec.options):
            if only is None or field.name in only.get(codec.name, ()):
                fields.setdefault(field.name, field)
                users[field.name].append(codec.name)
    names = list(only or (codec.name for codec in CODECS))
    default: dict[str, Any] = (
        {"default": names[0], "show_default": True} if only else {"help": _USUAL_CODEC}
    )

    def decorate(command: Command) -> Command:
        for name, field in reversed(fields.items()):
            command = _flag(field, users[name])(command)
        return click.option("--codec", type=click.Choice(names), **default)(command)

    return decorate


def _flag(field: dataclasses.Field[Any], codecs: list[str]) -> Callable[[Command], Command]:
    flag, kind = "--" + field.name.replace("_", "-"), field.type
    if kind is bool:
        flag += f"/--no-{flag[2:]}"
    if typing.get_origin(kind) is Literal:
        kind = click.Choice(typing.get_args(kind))
    elif isinstance(kind, types.UnionType):
        kind = typing.get_args(kind)[0]
    text = field.metadata["help"]
    text += "" if field.default is None else f"  [default: {field.default}]"
    return click.option(flag, type=kind, default=None, help=f"({', '.join(codecs)}) {text}")
