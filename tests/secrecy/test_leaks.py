"""Each known way to leak a secret is put into the library on purpose, and a test of this folder must notice."""

from dataclasses import replace

import numpy as np
import pytest

from rsmatmul.caching import cache
from rsmatmul.codes import encoding
from rsmatmul.codes.schemes.base import points_of
from rsmatmul.codes.schemes.polynomial import PolynomialScheme
from rsmatmul.engine import options, surveying
from rsmatmul.field import keystream
from rsmatmul.field.keystream import Keystream
from rsmatmul.master.driver import Driver
from rsmatmul.master.pipeline import Pipeline
from rsmatmul.master.surveyor import Surveyor
from rsmatmul.transports.interface import Transport

from tests.secrecy import test_refusals, test_shares, test_traffic
from tests.support.tiling import cut_into


@pytest.fixture
def noticed():
    """Give a context in which a test must fail. No weights outlast the leak, or come from before it."""
    cache.clear()
    yield pytest.raises(AssertionError)
    cache.clear()


def test_the_point_0(monkeypatch, noticed):
    monkeypatch.setattr(PolynomialScheme, "points", lambda scheme, field: points_of(field, scheme.workers))
    with noticed:
        test_shares.test_a_call_hides_from_its_colluders_and_no_more()


def test_a_plain_block_as_a_share(monkeypatch, noticed):
    share = encoding.Encoder.share
    monkeypatch.setattr(encoding.Encoder, "share", lambda self, index: share(self, index) if index else self.blocks[0])
    with noticed:
        test_shares.test_a_call_hides_from_its_colluders_and_no_more()


def test_primes_that_follow_from_the_data(monkeypatch, noticed):
    def embed(problem, lines, selector):
        return problem.kind.embed(lines[0].survey, lines[1].survey, selector)

    monkeypatch.setattr(surveying, "embed", embed)
    with noticed:
        test_traffic.test_the_primes_do_not_follow_from_the_values()


def test_a_tile_size_that_follows_from_the_data(monkeypatch, noticed, rng):
    def larger_for_zeros(surveyor, *arguments):
        found = make_plan(surveyor, *arguments)
        is_zero = not surveyor._call.sources[0].operand.array.any()
        return found and replace(found, sizes=found.sizes._replace(rows=found.sizes.rows * (1 + is_zero)))

    make_plan = Surveyor._make_plan
    monkeypatch.setattr(Surveyor, "_make_plan", larger_for_zeros)
    with noticed:
        test_traffic.test_a_budget_gives_the_same_tiles_to_zeros_and_skips_none(rng, np.asarray)


def test_a_window_of_zeros_that_is_skipped(monkeypatch, noticed, rng):
    def without_zeros(pipeline, regions, deliver):
        a, sizes = pipeline._call.sources[0].operand.array, pipeline._planned.plan.sizes
        tiles = [tile for region in regions for tile in region.split(sizes)]
        run(pipeline, [tile for tile in tiles if not tile.rows.start or a[tile.rows].any()], deliver)

    run = Pipeline.run
    monkeypatch.setattr(Pipeline, "run", without_zeros)
    with noticed:
        test_traffic.test_a_budget_gives_the_same_tiles_to_zeros_and_skips_none(rng, np.asarray)


def test_a_second_round_after_leading_bits(monkeypatch, noticed, rng):
    def embed(problem, lines, selector):
        return problem.kind.embed(problem.kind.widest_survey(0, lines[0].survey.length), lines[1].survey, selector)

    monkeypatch.setattr(surveying, "embed", embed)
    with noticed:
        test_traffic.test_no_second_round_tells_that_terms_cancel(rng)


def test_a_call_that_ends_at_its_first_overflow(monkeypatch, noticed):
    def raise_at_once(driver, tile, error):
        raise error

    monkeypatch.setattr(Driver, "_raise_or_defer", raise_at_once)
    with noticed:
        test_traffic.test_an_overflow_is_raised_only_once_the_workers_have_had_everything(lambda: cut_into(1, 2, 1))


def test_one_mask_for_two_windows(monkeypatch, noticed):
    monkeypatch.setattr(keystream, "new_key", lambda: bytes(32))
    with noticed:
        test_shares.test_each_window_has_its_own_masks()


def test_one_mask_for_two_queries(monkeypatch, noticed):
    monkeypatch.setattr(keystream, "new_key", lambda: bytes(32))
    with noticed:
        test_shares.test_each_query_has_its_own_masks("b")


def test_one_mask_for_two_strips(monkeypatch, noticed, processes):
    monkeypatch.setattr(encoding.Encoder, "_strip_number", property(lambda self: 0, lambda *x: None), raising=False)
    with noticed:
        test_shares.test_each_strip_has_its_own_masks(processes)


def test_one_draw_for_two_primes(monkeypatch, noticed):
    fill = Keystream.fill
    monkeypatch.setattr(Keystream, "fill", lambda stream, out, p: fill(Keystream(bytes(32), 0), out, p))
    with noticed:
        test_shares.test_each_prime_has_its_own_masks()


def test_a_second_share_to_one_worker(monkeypatch, noticed):
    monkeypatch.setattr(options.Options, "checked", lambda self: self)
    with noticed:
        test_refusals.test_retries()


def test_a_pool_that_handles_all_shares(monkeypatch, noticed):
    monkeypatch.setattr(Transport, "check_secrecy", lambda *arguments: None)
    with noticed:
        test_refusals.test_an_executor()
