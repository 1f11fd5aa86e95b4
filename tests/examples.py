"""Finding the example values in Knockon's help texts and messages. `test_examples.py` runs them."""

import ast
import re
from functools import cache
from pathlib import Path
from typing import NamedTuple

import knockon
from knockon.cli.app import _action_of
from knockon.cli.declarations import command_options, options_of
from knockon.support.catalogue import public_names
from knockon.support.kinds import SWITCH
from knockon.support.validation import flag

HOLE = "§"  # what a message fills in when it is made

_WORD = r'(?:\w+=)?"[^"]*"|[^\s,;]*[^\s,;.](?:,[^\s,;]*[^\s,;.])*'
_NEXT = r"(?:, or |, | or | and )"
_GLOSS = r" \([^)]*\)| for [^,;]*?\d%?(?=[,.]|$)"
# A list goes on while its members have a digit or a colon, which no English word has.
_AFTER_A_CUE = re.compile(
    rf"(?<!look )(?<!looks )\b(?:such as(?: {HOLE}(?= \d))?|like|as in|for example|e\.g\.) "
    rf"((?:{_WORD})(?:(?:{_GLOSS})?{_NEXT}(?=[^\s,]*[\d:])(?:{_WORD}))*)"
)
# Values that need no cue: a list of them to write, words in quotes, and the word for infinity.
_OFFERED = re.compile(
    r"\bWrite ((?:\w+, )+\w+ or \w+)\."
    r'|\b(?:Give|by|a \w+,) ("[\w/]+"(?: \([^)]*\))? or "[\w/]+")'
    r"|\bor (inf)\b"
)
_FLAG = re.compile(rf"(--[a-z-]+)[ =]((?!--)(?:{_WORD})(?:(?:, [a-z][a-z-]*)* or (?!--)(?:{_WORD}))*)")
_STATED_DEFAULT = re.compile(r"(?:, |or else )(\d[\d.]*)(?: by default|\.$)")
_SETTING = re.compile(
    rf'(?<![\w{{])(?<!{{ )([a-z_]+)(?: = | in knockon\.toml: )("[^"]*"(?:(?: for [\d.]+)?{_NEXT}"\w+")*'
    rf"|\[[^\]]*\]|\{{.*?\}}|true|false|{HOLE})"
)
_SQL = re.compile(r"set \w+ = |read_parquet|, hive")
# The English that follows a flag or a cue somewhere. Any other word there is taken for an example, and must run.
_PROSE = re.compile(
    r"an?|and|any|are|as|can|does|for|has|if|in|is|its?|needs|on|or|out|sets|takes|that|the|to|with|works|ulimit"
    r"|\w+'s"
)


class Example(NamedTuple):
    kind: str  # "help", "flag", "setting", "command" or "value"
    of: str  # the flag or the key; for a bare value, the message
    value: str
    command: str = ""  # whose help gives it


@cache
def flags():
    """Each command's flags, with what is declared of them."""
    declared = {}
    for command in public_names():
        if action := _action_of(command):
            output = action[1]
            declared[command] = command_options(command) | (
                options_of(output.__module__, output.__name__) if output else {}
            )
    return {
        command: {flag(name): option for name, option in options.items() if option.help}
        for command, options in declared.items()
    }


def in_help():
    """What is quoted as code, what follows a cue, and each default. A text that commands share counts once."""
    found = {}
    for command, options in flags().items():
        for name, option in options.items():
            plain = re.sub(r"`[^`]+`", HOLE, option.help)
            values = [*re.findall(r"`([^`]+)`", option.help), *_after_cues(plain), *_STATED_DEFAULT.findall(plain)]
            if option.default is not None and option.kind is not SWITCH:
                values.append(option.default)
            for value in values:
                found.setdefault((name, option.help, value), Example("help", name, value, command))
    return list(found.values())


def in_messages():
    return sorted({example for text in _texts() for example in in_message(text)})


def in_message(text):
    if _SQL.match(text) or " " not in text:
        return
    text = text.replace("{{", "{").replace("}}", "}").replace("{}", HOLE)
    for line in re.findall(r"\bknockon ([a-z]+ --.*)", text):
        yield Example("command", "knockon", line)
    for name, values in _FLAG.findall(text, 1):  # a flag that opens a message is the one at fault
        yield from (Example("flag", name, value) for value in re.split(_NEXT, values) if _is_value(name, value))
    for key, values in _SETTING.findall(text):
        choices = re.findall(r'"[^"]*"', values) if values.startswith('"') else [values]
        yield from (Example("setting", key, value) for value in choices)
    yield from (Example("value", text, value) for value in _after_cues(text))


def _after_cues(text):
    for found in (*_AFTER_A_CUE.finditer(text), *_OFFERED.finditer(text)):
        values = found[found.lastindex]
        is_setting_or_flag = text[found.end() :].startswith(" = ") or values.startswith("--")
        if not (is_setting_or_flag or values.startswith(HOLE) or _PROSE.fullmatch(values)):
            for value in re.split(_NEXT, re.sub(_GLOSS, "", values)):
                yield value if "=" in value else value.removesuffix(HOLE).strip('"')


def _is_value(name, word):
    """A plain word is one only after a flag whose help lists such words."""
    declared = [options[name] for options in flags().values() if name in options]
    if not declared or declared[0].kind is SWITCH or _PROSE.fullmatch(word):
        return False
    if word.startswith(HOLE):
        return word.startswith(f"{HOLE}=")
    has_choices = any(option.help.count("`") > 2 for option in declared)
    return has_choices or not re.fullmatch(r"[a-z]+\W?", word)


def _texts():
    """Every string in the source but the docstrings."""
    for path in sorted(Path(knockon.__file__).parent.rglob("*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        inner = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
        inner |= {id(part) for node in nodes if isinstance(node, ast.JoinedStr) for part in node.values}
        for node in (node for node in nodes if id(node) not in inner):
            if isinstance(node, ast.JoinedStr):
                yield "".join(part.value if isinstance(part, ast.Constant) else HOLE for part in node.values)
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value
