"""What a query does with its columns, from the tree that DuckDB parses it into."""

import re
from collections.abc import Callable, Collection, Iterator
from functools import cached_property
from typing import NamedTuple

from knockon.support.errors import DataError
from knockon.support.untyped import Json

# DuckDB may write wherever it may read, and some of its table functions do write.
_TABLE_FUNCTIONS = ("range", "generate_series", "unnest")
_READING_NODES = ("SELECT_NODE", "SET_OPERATION_NODE", "RECURSIVE_CTE_NODE", "CTE_NODE")
_FOR_BLANKS = ("OPERATOR_COALESCE", "CASE_EXPR")
_ON_TEXT = re.compile(
    r"(try_)?strptime|!?~~.*|\|\||\^@|concat.*|substr.*|left|right|.*split.*|regexp_.*|replace|translate|[lr]?trim|"
    r"[lr]pad|lower|upper|len(gth)?|(starts|ends)_with|contains|prefix|suffix|strpos|instr|position|reverse|ARRAY_SLICE"
)
_ORDERING = re.compile(r"COMPARE_(LESS|GREATER|(NOT_)?BETWEEN).*|(arg_?)?(min|max)(_by)?|least|greatest|median")
_KEEP_A_COLUMN = ("sum", "fsum", "kahan_sum", "OPERATOR_COALESCE", "OPERATOR_CAST")
_CHANGE_ITS_SCALE = ("*", "/", "-", "abs", "round")


class Origin(NamedTuple):
    """Where a column of the result comes from."""

    names: list[str]  # that it has on its way, back to the one in a file
    is_unchanged: bool  # but for being summed


class Literal(NamedTuple):
    """A text in quotes that stands beside a column, as in a comparison."""

    columns: frozenset[str]
    text: str
    start: int  # in the query's bytes


class Statement:
    def __init__(self, tree: Json) -> None:
        self.tree, self._nodes = tree, list(_nodes_of(tree))

    @cached_property
    def named_columns(self) -> set[str]:
        """In lower case. Some may be aliases."""
        joined = {name.lower() for node in self._nodes for name in node.get("using_columns", ())}
        return _columns_among(self._nodes) | joined

    @cached_property
    def summed_columns(self) -> set[str]:
        """Those that go into a sum with no `coalesce` or `case` to say what a blank means."""
        sums = [node for node in self._nodes if node.get("function_name") in ("sum", "fsum", "kahan_sum")]
        inner = [list(_nodes_of(node | {"filter": None})) for node in sums if node.get("class") == "FUNCTION"]
        bare = (nodes for nodes in inner if not any(node.get("type") in _FOR_BLANKS for node in nodes))
        return {node["column_names"][-1].lower() for nodes in bare for node in nodes if "column_names" in node}

    @property
    def aliases(self) -> list[tuple[str, str]]:
        """Each column that the query merely renames, with its new name."""
        renamed = (node for node in self._nodes if node.get("class") == "COLUMN_REF" and node["alias"])
        return [(node["column_names"][-1], node["alias"]) for node in renamed]

    @cached_property
    def takes_unnamed_columns(self) -> bool:
        kinds = {
            node.get(key)
            for node in self._nodes
            for key in ("class", "type", "ref_type")
            if isinstance(node.get(key), str)
        }
        renames = any(node.get("column_name_alias") and node.get("type") == "BASE_TABLE" for node in self._nodes)
        return renames or bool(kinds & {"STAR", "PIVOT", "NATURAL", "POSITIONAL_REFERENCE", "SHOW_REF"})

    def text_columns(self, is_a_date: Callable[[str], bool]) -> set[str]:
        """Those that are cut up, searched or cast to text, or that stand beside a text which is no date."""
        cut = self._operands_of(lambda node: bool(_ON_TEXT.fullmatch(_operation(node))) or _casts_to_text(node))
        return cut.union(*(literal.columns for literal in self.literals if not is_a_date(literal.text)))

    @cached_property
    def ordered_columns(self) -> set[str]:
        """Those on whose order the rows of the result depend. A last `order by` only arranges them."""
        modifiers = [node.get("modifiers") or [] for node in self._nodes]
        arranging = {id(each[0]) for each in modifiers if len(each) == 1}
        orders = (order for node in self._nodes if id(node) not in arranging for order in node.get("orders") or ())
        sorted_by = self._known_as(_columns_among([order["expression"] for order in orders]))
        return sorted_by | self._operands_of(lambda node: bool(_ORDERING.fullmatch(_operation(node))))

    @cached_property
    def literals(self) -> list[Literal]:
        found = []
        for node in self._nodes:
            if node.get("class") != "FUNCTION" or _operation(node) in ("nullif", "least", "greatest"):
                columns = self._known_as(_columns_among(operands := _operands(node)))
                texts = ((each, _text_of(each)) for each in operands if columns)
                found += [
                    Literal(frozenset(columns), text, each["query_location"])
                    for each, text in texts
                    if text is not None
                ]
        return found

    @cached_property
    def _definitions(self) -> dict[str, list[Json]]:
        """The expressions that are given each name."""
        named = [(node["alias"], node) for node in self._nodes if node.get("class") and node.get("alias")]
        named += [(each["key"], each["value"]) for node in self._nodes for each in node.get("replace_list") or ()]
        definitions: dict[str, list[Json]] = {}
        for name, node in named:
            definitions.setdefault(name.lower(), []).append(node)
        return definitions

    def origin(self, header: str) -> Origin | None:
        """None if it is worked out from several columns, or if columns are matched by their places."""
        if any(
            node.get("column_name_alias") or node.get("type") in ("SET_OPERATION_NODE", "PIVOT") for node in self._nodes
        ):
            return None
        names, is_unchanged = [header.lower()], True
        for name in names:
            nodes = list(_nodes_of([each | {"filter": None} for each in self._definitions.get(name, ())]))
            operations = {
                _operation(node) for node in nodes if node.get("class") not in (None, "COLUMN_REF", "CONSTANT", "TYPE")
            }
            columns = _columns_among(nodes)
            if (
                (nodes and not columns)
                or len(columns - {*names}) > 1
                or operations - {*_KEEP_A_COLUMN, *_CHANGE_ITS_SCALE}
            ):
                return None
            is_unchanged &= operations <= {*_KEEP_A_COLUMN}
            names += columns - {*names}
        return Origin(names, is_unchanged)

    def selects_of(self, names: Collection[str]) -> list[Json]:
        """The selects that pass on a column of one of these names."""
        selects = (node for node in self._nodes if node.get("type") == "SELECT_NODE")
        return [
            select
            for select in selects
            if any(each.get("class") == "STAR" for each in select["select_list"])
            or not _columns_among(list(_nodes_of(select["select_list"]))).isdisjoint(names)
        ]

    def _operands_of(self, is_chosen: Callable[[Json], bool]) -> set[str]:
        return self._known_as(
            _columns_among([each for node in filter(is_chosen, self._nodes) for each in _operands(node)])
        )

    def _known_as(self, names: set[str]) -> set[str]:
        """With the names that they had before any `as`."""
        earlier = _columns_among([node for name in names for node in self._definitions.get(name, ())])
        return names if earlier <= names else self._known_as(names | earlier)

    def refuse_all_but_reading(self, entry: str) -> None:
        for node in self._nodes:
            kind = node.get("type")
            if isinstance(kind, str) and kind.endswith("_NODE") and kind not in _READING_NODES:
                raise DataError(f"{entry}: the query must be one select statement, which changes nothing.")
            if kind == "TABLE_FUNCTION" and (name := node["function"].get("function_name")) not in _TABLE_FUNCTIONS:
                raise DataError(
                    f"{entry}: a query cannot use {name}. It reads only the entry's own files: list each as "
                    'files = { name = "path" }, and select from that name.'
                )


def _nodes_of(tree: object) -> Iterator[Json]:
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, dict):
            yield node
            waiting += node.values()
        elif isinstance(node, list):
            waiting += node


def _operation(node: Json) -> str:
    return str(node.get("function_name") or node.get("type"))


def _operands(node: Json) -> list[Json]:
    """DuckDB 1 has a function's arguments as its `children`."""
    own = [node.get(key) for key in ("left", "right", "input", "lower", "upper", "child")]
    own += [*(node.get("children") or ()), *(each.get("expression") for each in node.get("arguments") or ())]
    return [each for each in own if isinstance(each, dict)]


def _columns_among(nodes: list[Json]) -> set[str]:
    return {node["column_names"][-1].lower() for node in nodes if node.get("class") == "COLUMN_REF"}


def _text_of(node: Json) -> str | None:
    if node.get("class") != "CONSTANT":
        return None
    if "literal" in node:
        return node["literal"]["text"] if node["literal"]["kind"] == "STRING" else None
    return node["value"].get("value") if node["value"]["type"]["id"] == "VARCHAR" else None  # as in DuckDB 1


def _casts_to_text(node: Json) -> bool:
    kind = node.get("type_expr") or node.get("cast_type")
    return node.get("class") == "CAST" and re.search(r"(?i)char|text|string", str(kind)) is not None
