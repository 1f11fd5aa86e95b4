"""Shocks on one network, in buffers: what the engine spreads, and what of it is a loss."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from knockon.engine.core.kernel import Floats
from knockon.models.balances import column_values, named_agents
from knockon.models.buffers import failure_ratios
from knockon.models.choices import channels_of, is_differential, kind_of, name_in_words
from knockon.models.network import Network
from knockon.models.rules import CLEARING, VALUATION
from knockon.models.sizes import Sizes
from knockon.models.stoppage import Stoppage
from knockon.support.errors import DataError, OptionError
from knockon.support.untyped import Sparse
from knockon.system.schema import BANK


class Growth(NamedTuple):
    """Of risk-weighted assets."""

    rates: Sparse
    apart: Sparse  # the same for the network's `unbuffered`
    buffer_used: Sparse  # which is part of the `amounts`, but no loss


class ShockSizes(NamedTuple):
    """All that some scenarios give, before any of it has spread. Each has a row for each scenario."""

    own: Sizes  # on the network's agents
    apart: Sizes  # on its `unbuffered`
    stops: Sparse | None  # on the firms of its supply chains. None if no output can be lost
    lost_earlier: Floats | float = 0.0  # the sum of the shares of output that each has lost in earlier years


class Applied(NamedTuple):
    """Matrices are scenarios × agents."""

    shares: Sparse  # stays this share of a buffer of any size
    amounts: Sparse  # stays this much money. It is net of income
    assumed: Sparse  # 1 for each agent that the scenario tells to default
    stress: Sparse  # what the engine spreads. It is below 0 only for a gain that was asked to travel
    income: Sparse  # what is left of an agent's income after its own losses
    apart: Sparse  # scenarios × the network's `unbuffered`: what the shock costs those, in money
    growth: Growth | None = None
    stoppage: Stoppage | None = None  # whose defaults are among the `shares`, but are not `assumed`

    @property
    def direct(self) -> Sparse:
        """The shock as a loss. Only an amount can take more than the buffer."""
        return self.shares + (self.amounts if self.growth is None else self.amounts - self.growth.buffer_used)

    def growth_in(self, row: int, apart: bool = False) -> Floats | None:
        """Of each agent's risk-weighted assets in one scenario. None if no scenario has any."""
        if self.growth is None:
            return None
        rates: Floats = (self.growth.apart if apart else self.growth.rates)[[row]].toarray()[0]
        return rates


def applied_to(network: Network, given: ShockSizes) -> Applied:
    """Income stays at home: it comes off the agent's own losses, and only a share below 0 is a gain that travels."""
    sizes, of_unbuffered, stoppage = given.own, given.apart, None
    shares = sizes.stress + sizes.default_rate if sizes.stress.nnz else sizes.default_rate
    assumed = in_default = (shares >= 1).astype(float)
    if given.stops is not None:
        stoppage = network.producers.stoppage(given.stops, network.remarks, given.lost_earlier)
        broken = network.producers.in_network(stoppage.broken)
        shares, in_default = shares - shares * broken + broken, assumed.maximum(broken)
    shares = shares.minimum(1.0)
    shares.data = network.of_what_is_left(shares.data, shares.indices)
    amounts, growth = _in_buffers(sizes.loss - sizes.income, network), None
    if (amounts.data < 0).any() and (ignored := amounts.minimum(0.0) * in_default).count_nonzero():
        network.remarks.note("The income of an agent that is told to default is not counted.")
        amounts = amounts - ignored
    if sizes.rwa_growth.nnz or of_unbuffered.rwa_growth.nnz:
        used = _buffer_used(sizes.rwa_growth, network)
        growth = Growth(sizes.rwa_growth, of_unbuffered.rwa_growth, used - used * in_default)
        amounts = amounts + growth.buffer_used
    stress, income = _start(shares, amounts, in_default, network)
    if sizes.default_rate.nnz:
        _tell_if_held_back(sizes.default_rate, network)
    apart = of_unbuffered.loss - of_unbuffered.income
    return Applied(shares, amounts, assumed, stress, income, apart, growth, stoppage)


def _start(shares: Sparse, amounts: Sparse, assumed: Sparse, network: Network) -> tuple[Sparse, Sparse]:
    """The stress and the income."""
    stress, income = shares + amounts, sparse.csr_array(shares.shape)
    if (amounts.data < 0).any():
        gains = shares.minimum(0.0)
        own = shares.maximum(0.0) + amounts if gains.nnz else stress
        stress, income = own.maximum(0.0), -own.minimum(0.0)
        stress = stress + gains if gains.nnz else stress
    if kind_of(network.model).rule is CLEARING:  # where a loss past the buffer falls on creditors
        stress = stress + assumed * np.inf
    else:
        stress = stress.minimum(1.0)
    stress, income = with_gains_at_home(stress, income, network)
    stress.eliminate_zeros()
    income.eliminate_zeros()
    if (stress.data < 0).any() and ((channels := channels_of(network.model)) or not is_differential(network.model)):
        what = channels[0].name if channels else name_in_words(network.model)
        raise OptionError(
            f"A shock below 0 is a gain that is passed on to creditors, which {what} cannot spread. For a profit "
            "that stays with its agent, use --income WHO:AMOUNT."
        )
    return stress, income


def with_gains_at_home(stress: Sparse, income: Sparse, network: Network) -> tuple[Sparse, Sparse]:
    """A claim that is valued by its chance of default never rises above par, so its debtor's gain is an income."""
    if kind_of(network.model).rule is VALUATION and (stress.data < 0).any():
        gains = stress.minimum(0.0)
        gains.data *= ~network.dynamics.rule.is_linear(gains.indices)
        stress, income = stress - gains, income - gains
    return stress, income


def _in_buffers(losses: Sparse, network: Network) -> Sparse:
    """Those in default from the start have nothing left to lose."""
    losses.eliminate_zeros()
    buffer = network.buffer[losses.indices]
    if len(lacking := losses.indices[(buffer == 0) & ~network.failed[losses.indices]]):
        bare = np.bincount(lacking, minlength=network.size) > 0
        raise DataError(
            f"There is no buffer to set the loss against, for {named_agents(network.agents, bare)}. "
            "Give them one, or leave them out of the shock."
        )
    losses.data = np.divide(losses.data, buffer, out=np.zeros(losses.nnz), where=buffer > 0)
    return losses


def _buffer_used(growth: Sparse, network: Network) -> Sparse:
    """A bank fails at a share of its risk-weighted assets, so more of those leave it less to lose."""
    hit, place = np.unique(growth.indices, return_inverse=True)
    agents = network.table.with_frame(network.agents[hit])
    rwa, is_bank = column_values(agents, "rwa"), network.inside(BANK)[hit]
    if (lacking := np.isnan(rwa) & (is_bank | np.isnan(rwa).all())).any():
        network.remarks.warn(f"rwa_growth has no effect where there is no rwa: {named_agents(agents.frame, lacking)}.")
    ratios = failure_ratios(agents, {layer: used.buffer for layer, used in network.columns.items()}, network.model)
    if (is_bank & (rwa > 0)).any() and not ratios.any():
        network.remarks.note(
            "rwa_growth lowers capital ratios, but uses no buffer: none is capital above a share of rwa."
        )
    money = growth.data * np.nan_to_num(ratios * rwa)[place] * (network.buffer[growth.indices] > 0)
    return _in_buffers(sparse.csr_array((money, growth.indices, growth.indptr), growth.shape, copy=True), network)


def _tell_if_held_back(rates: Sparse, network: Network) -> None:
    rule = network.dynamics.rule
    if rule.is_linear(rates.indices).all():
        return
    if (rule.passed_on(rates.data, rates.indices) < rates.data * (1 - 1e-9)).any():
        cost = (
            "nothing until it is 100%"
            if kind_of(network.model).rule.only_on_failure
            else "less than the debts that go bad"
        )
        network.remarks.warn(
            f"A default rate is read as a share of the borrower's buffer, so under {name_in_words(network.model)} it "
            f"costs lenders {cost}. To count it in full, and have banks pass on losses only when they fail, use "
            "--model feedback --equity-volatility 0.",
            doubts_amounts=True,
        )


def refuse_gains(applied: Applied, command: str) -> None:
    if (applied.stress.data < 0).any():
        raise OptionError(
            f"{command} works on losses, and this shock has gains that are passed on. For a profit that stays with "
            "its agent, use --income WHO:AMOUNT."
        )
