"""What a query does with its columns, from the tree that DuckDB parses it into."""

from collections.abc import Iterator

from knockon.support.errors import DataError
from knockon.support.untyped import Json

# DuckDB may write wherever it may read, and some of its table functions do write.
_TABLE_FUNCTIONS = ("range", "generate_series", "unnest")
_READING_NODES = ("SELECT_NODE", "SET_OPERATION_NODE", "RECURSIVE_CTE_NODE", "CTE_NODE")
_FOR_BLANKS = ("OPERATOR_COALESCE", "CASE_EXPR")


class Statement:
    def __init__(self, tree: Json) -> None:
        self._nodes = list(_nodes_of(tree))

    @property
    def named_columns(self) -> set[str]:
        """In lower case. Some may be aliases."""
        named = (node["column_names"][-1] for node in self._nodes if node.get("class") == "COLUMN_REF")
        joined = (name for node in self._nodes for name in node.get("using_columns", ()))
        return {name.lower() for name in (*named, *joined)}

    @property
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

    @property
    def takes_unnamed_columns(self) -> bool:
        kinds = {
            node.get(key)
            for node in self._nodes
            for key in ("class", "type", "ref_type")
            if isinstance(node.get(key), str)
        }
        renames = any(node.get("column_name_alias") and node.get("type") == "BASE_TABLE" for node in self._nodes)
        return renames or bool(kinds & {"STAR", "PIVOT", "NATURAL", "POSITIONAL_REFERENCE", "SHOW_REF"})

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
