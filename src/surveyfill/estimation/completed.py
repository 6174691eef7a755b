"""The completed sample, as a source of totals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Self, TypeVar

import numpy as np
import polars as pl

from surveyfill.errors import Warn, prefixed
from surveyfill.grouping import Floats, Ints, Mask
from surveyfill.imputation.deck import Deck, WholePool
from surveyfill.imputation.domains import Domains
from surveyfill.imputation.fills import Fills
from surveyfill.imputation.followers import Follower
from surveyfill.imputation.methods import METHODS
from surveyfill.imputation.records import Factor, Records, Share, Shares
from surveyfill.replication.weights import Weights
from surveyfill.schemas.methods import DonorStep
from surveyfill.variables import Variables

# A product of factors.
Term = Sequence[Factor]
S = TypeVar("S", bound=Share)


@dataclass(frozen=True)
class Imputation:
    """One step, under the replicates of the weights that it was filled with."""

    options: DonorStep
    fills: Fills
    deck: Deck
    weights: Weights
    on_base_weights: bool
    warn: Warn

    @cached_property
    def shares(self) -> Shares:
        return METHODS[self.options.method].shares(self.deck, self.fills.draws, self.weights, self.warn)

    def filled(self, names: set[str]) -> Mask:
        """The units that were given a value of any of these variables."""
        lacking = np.zeros(self.deck.reported.height, bool)
        for name in names.intersection(self.options.variables):
            lacking |= self.deck.reported[name].is_null().to_numpy()
        return lacking & (self.deck.seats() >= 0)

    def report_empty_pools(self) -> None:
        pools = self.fills.pools
        needed = self.weights.totals(pools.recipient_pool, pools.count, pools.recipient) > 0
        empty = needed & (WholePool(self.deck, self.weights, self.deck.seats()).pool_weights == 0)
        if empty.any():
            self.warn(
                "a replicate left a cell without donors and kept the full sample's fractions, so standard "
                "errors may be low."
            )


@dataclass(frozen=True)
class Completed:
    frame: pl.DataFrame  # every gap of a step filled, a fractional one with a stand-in
    variables: Variables  # only the definitions that imputed values can change
    weights: Weights
    respondents: Ints
    imputations: Sequence[Imputation]

    @classmethod
    def of(
        cls,
        reported: pl.DataFrame,
        variables: Variables,
        steps: Sequence[tuple[DonorStep, Fills, bool]],
        weights: Weights,
        base: Weights,
        responded: Mask,
        warn: Warn,
    ) -> Self:
        """`steps` holds each step's options, its fills, and whether it used the base weights."""
        frame, imputations = reported, []
        for index, (options, fills, on_base) in enumerate(steps):
            frame = fills.complete(frame)
            deck = Deck(reported.select(options.variables), fills.pools)
            own = base if on_base else weights
            imputations.append(
                Imputation(options, fills, deck, own, on_base, prefixed(f"impute.{index}", warn))
            )
        imputed = [name for options, _, _ in steps for name in options.variables]
        return cls(frame, variables.following(imputed), weights, np.flatnonzero(responded), imputations)

    @cached_property
    def imputed(self) -> frozenset[str]:
        return frozenset(name for step in self.imputations for name in step.options.variables)

    @cached_property
    def resolved(self) -> pl.DataFrame:
        return self.variables.resolve(self.frame)

    @cached_property
    def full_sample(self) -> Self:
        """The same, without the replicates."""
        steps = [replace(step, weights=Weights.plain(step.weights.full)) for step in self.imputations]
        return replace(self, weights=Weights.plain(self.weights.full), imputations=steps)

    def filled(self, names: set[str]) -> Mask:
        """The units that any step gave a value of any of these variables."""
        filled = np.zeros(self.frame.height, bool)
        for step in self.imputations:
            filled |= step.filled(names)
        return filled

    def moving(self, term: Term) -> list[Imputation]:
        """The steps that the term depends on: for its variables, or for the cells of one that it does."""
        names, found = {name for factor in term for name in factor.moves_with}, []
        for step in reversed(self.imputations):
            if step.fills.pools.count and names.intersection(step.options.variables):
                found.append(step)
                names |= self.variables.stored(step.options.cells)
        return found[::-1]

    def followers(self, step: Imputation, term: Term) -> list[Follower]:
        """The later steps through which this one's values reach the term, in their order."""
        names, found, steps = set(step.options.variables), [], self.moving(term)
        position = next((index for index, each in enumerate(steps) if each is step), len(steps))
        for later in steps[position + 1 :]:
            if names & self.variables.stored(later.options.cells):
                names.update(later.options.variables)
                found.append(self._follower(later))
        return found

    def pieces(
        self,
        term: Term,
        domains: Domains,
        units: Ints | None = None,
        instead: Share | None = None,
        followers: Sequence[Follower] = (),
    ) -> Iterator[Records]:
        """Records whose weighted values add to the term's total, before any shift.

        `instead` and each follower take the place of their own step's share.
        """
        units = self.respondents if units is None else units
        varying = {name for factor in term for name in factor.moves_with}
        names = {name for factor in term for name in factor.names}.union(*(each.cells for each in followers))
        replaced = [each.share.variables for each in followers] + ([instead.variables] if instead else [])
        spreads = [share for step in self.moving(term) for share in step.shares.spreads]
        shares = [
            self._coarse(s, names) for s in spreads if s.variables & varying and s.variables not in replaced
        ]
        first = self._coarse(instead, names) if instead else None

        frame = self.frame.select(sorted(self.variables.stored(names)))
        records = Records.start(units, frame[units] if frame.width else frame, domains)
        followers = [replace(each, share=self._coarse(each.share, names)) for each in followers]
        chained = np.any([np.zeros(len(units), bool), *(f.share.recipient[units] for f in followers)], axis=0)
        if not chained.all() and (first is None or first.variables & varying or not first.is_shift):
            own = [first] if first and first.variables & varying else []
            yield from _pieces(records.where(~chained), term, shares + own)
        if chained.any():
            for block in first.expand(records.where(chained)) if first else [records.where(chained)]:
                yield from _followed(block, term, shares, followers)

    def by_unit(self, factor: Factor, units: Ints | None = None) -> Floats:
        """Each unit's full-sample mean of the factor over its imputed values; 0 outside `units`."""
        means = np.zeros(self.frame.height)
        for piece in self.pieces([factor], Domains(0, ""), units):
            np.add.at(means, piece.unit, piece.amount)
        return means

    def shifts(self, term: Term, domains: Domains) -> Iterator[Records]:
        """What the single imputations add in the replicates, each with the others at their own values."""
        for step in self.moving(term):
            for shift in step.shares.shifts:
                units = np.flatnonzero(shift.recipient)
                yield from self.pieces(term, domains, units, shift, self.followers(step, term))

    def _coarse(self, share: S, names: set[str]) -> S:
        """A pool's share with as few distinct values as these variables can tell apart."""
        views = self.variables.views(names, share.variables)
        if not isinstance(share, WholePool) or not views or views >= share.variables:
            return share
        key = (id(share.deck.pools), views)
        if key not in self._decks:
            self._decks[key] = replace(share.deck, views=self.resolved.select(sorted(views)))
        return replace(share, deck=self._decks[key])

    def _follower(self, step: Imputation) -> Follower:
        if id(step) not in self._followers:
            responded = np.bincount(self.respondents, minlength=self.frame.height) > 0
            given = (step.options, step.deck, step.weights.full, responded, self.resolved, self.variables)
            self._followers[id(step)] = Follower.of(*given)
        return self._followers[id(step)]

    @cached_property
    def _decks(self) -> dict[tuple[int, frozenset[str]], Deck]:
        return {}

    @cached_property
    def _followers(self) -> dict[int, Follower]:
        return {}


def _followed(
    records: Records, term: Term, shares: Sequence[Share], followers: Sequence[Follower]
) -> Iterator[Records]:
    """Seat the records in each follower's pools. One whose values a later one matches on is written out."""
    if not followers:
        yield from _pieces(records, term, shares)
        return
    follower, *later = followers
    records, share = follower.seated(records), follower.share
    if not any(share.variables & each.variables.stored(each.cells) for each in later):
        used = any(share.variables & factor.moves_with for factor in term)
        yield from _followed(records, term, [*shares, share] if used else shares, later)
        return
    inside = share.recipient[records.unit]
    for block in chain([records.where(~inside)], share.expand(records.where(inside))):
        if len(block):
            yield from _followed(block, term, shares, later)


def _inputs(term: Term) -> frozenset[str]:
    return frozenset().union(*(factor.inputs for factor in term))


def _pieces(records: Records, term: Term, shares: Sequence[Share]) -> Iterator[Records]:
    """Hand the records to one share after another.

    A share averages the factors that depend on it and on no other share. Where a factor depends on two,
    the one with fewer values is written out value by value.
    """
    shares = [share for share in shares if share.recipient[records.unit].any()]
    varying = frozenset().union(*(share.variables for share in shares))
    waiting = [factor for factor in term if factor.moves_with & varying]
    records = records.apply([factor for factor in term if not factor.moves_with & varying], _inputs(waiting))
    if not len(records):
        return
    if not shares:
        yield records
        return
    share = shares[0] if len(shares) == 1 else min(shares, key=lambda each: _breadth(each, records.unit))
    others = [other for other in shares if other is not share]
    inside = share.recipient[records.unit]
    if not inside.all():
        yield from _pieces(records.where(~inside), waiting, others)
    if not inside.any():
        return
    records = records.where(inside)
    others = [other for other in others if other.recipient[records.unit].any()]
    own = [factor for factor in waiting if factor.moves_with & share.variables]
    if any(factor.moves_with & other.variables for factor in own for other in others):
        blocks, left = share.expand(records), waiting
    else:
        blocks = share.average(records, own)
        left = [factor for factor in waiting if not factor.moves_with & share.variables]
    for block in blocks:
        yield from _pieces(block, left, others)


def _breadth(share: Share, units: Ints) -> int:
    return int(share.widths(units[share.recipient[units]]).max(initial=0))
