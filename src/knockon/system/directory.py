"""Finding agents by any part of their id or name, whatever its case and accents."""

import polars as pl

from knockon.system.schema import BANK

_MOST_WORDS = 8


class Directory:
    def __init__(self, agents: pl.DataFrame) -> None:
        sizes = [name for name in ("total_assets", "value", "buffer", "equity", "capital") if name in agents.columns]
        known = [name for name in ("id", "name", "layer") if name in agents.columns]
        order = [pl.col("layer") != BANK, *([-pl.coalesce(sizes)] if sizes else [])]
        self._agents = agents.select(*known, *sizes).sort(order, nulls_last=True, maintain_order=True).select(known)
        words = pl.concat_str(pl.lit(""), pl.exclude("layer"), pl.lit(""), separator="\n", ignore_nulls=True)
        self._words = _plainly(self._agents.select(words).to_series())

    def find(self, text: str, most: int) -> tuple[pl.DataFrame, int]:
        """With how many there are in all. A whole id or name comes first, then banks, then the larger."""
        wanted = _plainly(pl.Series([" ".join(text.split())]))[0]
        if not wanted:
            return self._agents.head(most), self._agents.height
        words = pl.first()
        has_all = pl.all_horizontal(words.str.contains(word, literal=True) for word in wanted.split()[:_MOST_WORDS])
        tests = self._words.to_frame().select(
            has_all.alias("found"), is_whole=words.str.contains(f"\n{wanted}\n", literal=True)
        )
        rows = pl.concat([tests[name].arg_true().head(most) for name in ("is_whole", "found")])
        return self._agents[rows.unique(maintain_order=True).head(most)], int(tests["found"].sum())


def _plainly(text: pl.Series) -> pl.Series:
    if text.str.len_bytes().sum() != text.str.len_chars().sum():
        text = text.str.normalize("NFKD").str.replace_all(r"\p{M}", "")
    return text.str.to_lowercase()
