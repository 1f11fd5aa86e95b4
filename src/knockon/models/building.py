"""Making a Network: who takes part, and what is at stake in each exposure."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from knockon.engine.core.claim_sums import Side
from knockon.engine.core.graph import as_slice, places
from knockon.engine.core.kernel import Floats, Ints, Mask, indices
from knockon.engine.core.outcomes import NOBODY
from knockon.models.amendments import add_capital, check_receivers
from knockon.models.balances import choose_weights, named_agents
from knockon.models.baseline import after_baseline
from knockon.models.buffers import buffer_order, capital_columns, choose_buffers
from knockon.models.cash import runnable_of
from knockon.models.catalogue import CREDIT, FUNDING
from knockon.models.choices import channel_is_on, channels_of, fixed_alpha, kind_of, named_column
from knockon.models.claims import Claims
from knockon.models.liquidity import funding_shares
from knockon.models.model import Model
from knockon.models.named_amounts import with_named_amounts
from knockon.models.network import ColumnsUsed, Network, as_losses, layer_codes
from knockon.models.portfolios import holders_in
from knockon.models.recovery import at_stake
from knockon.models.unbuffered import Unbuffered
from knockon.models.who_and_size import Shock
from knockon.support.errors import DataError
from knockon.support.wording import Remarks, counted, in_shell, listed, quoted
from knockon.system.schema import FUND
from knockon.system.snapshot import Snapshot
from knockon.system.table import Table

NO_EXPOSURES = "There are no exposures, so no stress can spread."


def ready_network(snapshot: Snapshot, model: Model, layers: Sequence[str], capital: Sequence[Shock] = ()) -> Network:
    """For scenarios to start from."""
    return after_baseline(build_network(snapshot, model, layers, capital))


def build_network(snapshot: Snapshot, model: Model, layers: Sequence[str], capital: Sequence[Shock] = ()) -> Network:
    """`capital` is added before anybody is found to have no buffer, so that it can bring a bank back."""
    remarks = Remarks()
    table = with_named_amounts(snapshot, model, layers, remarks)
    layer = layer_codes(table.frame["layer"], layers)
    members = {name: inside for code, name in enumerate(layers) if (inside := layer == code).any()}
    buffer, sources = choose_buffers(table, members, model, remarks)
    buffer_columns = {name: source.name for name, source in sources.items()}
    size = buffer  # weights stay as they were, but for a bank that is brought back
    if capital:
        table, added = add_capital(table, buffer, capital, capital_columns(table, model))
        size, buffer = np.where(buffer > 0, buffer, buffer + added), buffer + added
    claims, alpha = _claims(snapshot, model, layers, layer, buffer, remarks)
    sellers = holders_in(snapshot) if model.fire_sales else NOBODY
    if model.run or model.flight:
        sellers = np.union1d(sellers, np.flatnonzero(runnable_of(table, snapshot, Remarks())))
    if members and not any(buffer_columns.values()) and "supplies" not in snapshot.tables:  # output alone needs none
        _refuse_no_buffer(table, model, next(iter(members)))
    insolvent = _insolvent(table, model, members, buffer, buffer_columns, claims, sellers[layer[sellers] >= 0], remarks)
    kept = (layer >= 0) & ~insolvent if model.insolvent == "drop" else layer >= 0
    rows = indices(np.flatnonzero(kept))
    if len(rows) == 0:
        raise DataError(
            f"{table.name}: no agent is left{f' at {snapshot.date}' if snapshot.date else ''}. "
            "Check --layers, and that the buffers are above 0. --insolvent fail keeps those whose buffer is not."
        )
    unbuffered = None
    if insolvent.any():
        unbuffered = Unbuffered.of(
            table, buffer_columns, np.arange(len(layer)), buffer, insolvent, as_losses(claims, model)
        ).among(rows)
    if len(rows) < len(kept):
        place = places(rows, len(kept))
        claims = claims.where(kept[claims.creditor] & kept[claims.debtor])
        claims = claims._replace(creditor=place[claims.creditor], debtor=place[claims.debtor])
        table = table.with_frame(table.frame[rows])
        layer, buffer, insolvent = layer[rows], buffer[rows], insolvent[rows]
        members = {name: inside[rows] for name, inside in members.items() if inside[rows].any()}
    weight, weight_columns = choose_weights(table, members, model, size[as_slice(kept)], claims[:3], remarks)
    columns = {name: ColumnsUsed(buffer_columns[name], weight_columns[name], sources[name].fail_at) for name in members}
    for name, used in columns.items():
        remarks.note(f"Layer {name}: the buffer is {used.buffer or 'not given'}, and weights are by {used.value}.")
    if len(claims.amount) == 0 and not channels_of(model):
        remarks.warn(NO_EXPOSURES)
    buffer = np.where(buffer > 0, buffer, 0.0)
    network = Network(
        snapshot,
        model,
        table,
        rows,
        layers,
        layer,
        buffer,
        weight,
        insolvent,
        claims,
        columns,
        remarks,
        alpha,
        unbuffered,
        added if capital else None,
    )
    if capital:
        check_receivers(network, capital, added)
    return network


def _claims(
    snapshot: Snapshot, model: Model, layers: Sequence[str], layer: Ints, buffer: Floats, remarks: Remarks
) -> tuple[Claims, pl.DataFrame | None]:
    creditor, debtor = indices(snapshot.positions["creditor"]), indices(snapshot.positions["debtor"])
    amount = snapshot.exposures["amount"].to_numpy()

    def by_channel(side: str, amounts: Floats) -> Floats:
        """The very same array if all pass, since a register's are large."""
        passes = np.array([[channel_is_on(model, side, lender, borrower) for borrower in layers] for lender in layers])
        if passes.all() and layer.min() >= 0:
            return amounts
        return Side(creditor, debtor, amounts).between(layer, passes)

    for_all = fixed_alpha(model)
    funding, alpha = by_channel(FUNDING, amount if for_all in (None, 1) else for_all * amount), None
    if model.alpha and not funding.any():
        remarks.warn(f"--alpha has no effect: under {model.name}, no exposure here carries stress by funding.")
    if kind_of(model).short_term_funding and funding.any():
        gone = (buffer <= 0) & (model.insolvent == "drop")
        share, alpha = funding_shares(snapshot, model, (funding > 0) & ~gone[debtor] & ~gone[creditor], remarks)
        funding = funding * share
    if model.name != "liquidity" and "alpha" in snapshot.exposures.columns and funding.any():
        remarks.note(f"The column alpha is for the model liquidity, and is not used under {model.name}.")
    credit = at_stake(snapshot, model, remarks)
    if FUND in layers and (credit.loss < amount)[layer[debtor] == layers.index(FUND)].any():
        remarks.note(
            "Part of each claim on a fund is recovered, as if it were a loan. Shares in a fund lose in full: give them "
            "an lgd of 1, with --lgd-from."
        )
    claims = Claims(creditor, debtor, amount, by_channel(CREDIT, credit.loss), funding, credit.averted)
    in_use = (amount > 0) & (layer >= 0)[creditor] & (layer >= 0)[debtor] if layer.min() < 0 else amount > 0
    return claims.where(in_use), alpha


def _insolvent(
    table: Table,
    model: Model,
    members: dict[str, Mask],
    buffer: Floats,
    columns: dict[str, str | None],
    claims: Claims,
    sellers: Ints,
    remarks: Remarks,
) -> Mask:
    """Agents whose buffer is zero or less, or is blank though some channel can hit them."""
    spent, blank = buffer <= 0, np.isnan(buffer)
    if blank.any():
        live = claims.where(~spent[claims.creditor] & ~spent[claims.debtor]) if model.insolvent == "drop" else claims
        can_be_hit = np.zeros(len(buffer), np.bool_)
        can_be_hit[live.creditor[live.credit > 0]] = can_be_hit[live.debtor[live.funding > 0]] = True
        can_be_hit[sellers] = True
        blank &= can_be_hit
    for name, inside in members.items():
        if columns[name] is None and (blank & inside).any():
            _refuse_no_buffer(table, model, name)
    for problem, chosen in (("zero or less", spent), ("blank", blank)):
        if not chosen.any():
            continue
        found = f"The buffer is {problem} for {counted(int(chosen.sum()), 'agent')}"
        who = named_agents(table.frame, chosen)
        if model.insolvent == "error":
            raise DataError(
                f"{table.place(int(chosen.argmax()))}: {found}: {who}. Correct it, or use --insolvent drop or fail."
            )
        fate = "dropped with their exposures" if model.insolvent == "drop" else "in default from the start"
        remarks.warn(f"{found}, {fate} (see --insolvent): {who}.")
    return spent | blank


def _refuse_no_buffer(table: Table, model: Model, layer: str) -> None:
    named = named_column(model.buffer, layer)
    wanted = [named] if named else [each for each in buffer_order(table, model, layer) if isinstance(each, str)]
    raise DataError(
        f"{table.name}: the layer {quoted(layer)} has no buffer; nothing is given for {listed(wanted)}. Add "
        f"{'it' if named else 'one of those'}, or name another column with --buffer {in_shell(layer + '=COLUMN')}."
    )
