"""For the model `funding-cascade`: what each agent can do to meet a withdrawal."""

import numpy as np
import polars as pl

from knockon.engine.core.kernel import Floats, Rows, floats
from knockon.engine.one.funding import Funding
from knockon.models.model import Model
from knockon.models.optional_columns import amounts_in, own_column, shares_in
from knockon.support.untyped import Sparse
from knockon.support.wording import Remarks, counted, listed
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table

_USUAL_HAIRCUT = 0.5
_ASSUMED = {
    "liquidity_surplus": "no liquidity surplus",
    "saleable_assets": "no limit to what can be sold",
    "haircut": f"a haircut of {_USUAL_HAIRCUT:g}",
}


def funding_of(
    snapshot: Snapshot, agents: Table, model: Model, withdrawals: Sparse, buffer: Floats, remarks: Remarks
) -> Funding:
    """`withdrawals` is lenders × borrowers. Only those who borrow short-term need any figures."""
    borrows, assumed = np.bincount(withdrawals.indices, minlength=len(buffer)) > 0, []

    def figures(name: str, usual: float) -> Floats:
        if (column := own_column(agents, name)) is None:
            assumed.append(_ASSUMED[name])
            return np.full(len(buffer), usual)
        given = (
            shares_in(agents, column, remarks) if name == "haircut" else amounts_in(agents, column, snapshot, remarks)
        )
        if blank := int((np.isnan(given) & borrows).sum()):
            assumed.append(f"{_ASSUMED[name]} for {counted(blank, 'agent')} with a blank")
        return np.where(np.isnan(given), usual, given)

    surplus, saleable = figures("liquidity_surplus", 0.0), figures("saleable_assets", np.inf)
    haircut = figures("haircut", _USUAL_HAIRCUT) if model.haircut is None else np.full(len(buffer), model.haircut)
    agents.refuse(
        pl.Series(borrows & (haircut == 1) & np.isinf(saleable)),
        "id",
        "has a haircut of 1 and no saleable_assets, so it would sell without end. Lower the one, or give the other.",
    )
    if assumed:
        remarks.note(
            f"funding-cascade assumes {listed(assumed)}. The agents' columns {listed(list(_ASSUMED))} set those."
        )
    return Funding(Rows.of(withdrawals), surplus, floats(haircut), saleable, floats(buffer))


def after_repaying(funding: Funding, withdrawn: Floats) -> Funding:
    """The surplus goes first, and then assets at their haircut."""
    short = np.maximum(withdrawn - funding.surplus, 0.0)
    sold = np.divide(short, 1 - funding.haircut, out=np.zeros(len(short)), where=funding.haircut < 1)
    return funding._replace(
        surplus=np.maximum(funding.surplus - withdrawn, 0.0), saleable=np.maximum(funding.saleable - sold, 0.0)
    )
