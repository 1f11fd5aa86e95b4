"""What a page reveals, to be said at its top."""

from knockon.results.anonymising.anonymous import BILATERAL
from knockon.results.result import Result, picture_of, record_of


def disclosure(result: Result) -> str:
    if result.options.get("experiment"):
        return "This page holds only random networks, and none of your data."
    has_sales = "supply" in (each.command for each in (result, *result.parts.values()))
    if result.options.get("anonymise"):
        return (
            "Anonymised. This page has figures for single banks or firms, under random labels. It holds no id, name or "
            f"table of claims{' or sales' * has_sales} between them. A large one may still be known by its size."
        )
    opening = "Synthetic data." if (record_of(result).data_made_by or {}).get("synthetic") else "Confidential."
    if any(map(_has_links, (result, *result.parts.values()))):
        return (
            f"{opening} This page names banks or firms, and holds figures for links between them, from which their "
            f"{'sales to each other or ' * has_sales}claims on each other can be worked out. "
            "For a page to pass on, use --anonymise."
        )
    return (
        f"{opening} This page can name banks or firms and give figures for each, and it names any input files. "
        "For a page to pass on, use --anonymise."
    )


def _has_links(result: Result) -> bool:
    picture = picture_of(result)
    return bool(picture and picture["links"]) or any(
        name in BILATERAL and rows.height for name, rows in result.tables.items()
    )
