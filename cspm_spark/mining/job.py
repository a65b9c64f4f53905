"""The main job: read, build, search, find, publish."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

from cspm_spark.arguments import public, with_defaults
from cspm_spark.dataflow.machine import release_freed_memory
from cspm_spark.engines.coresets import CoreTable
from cspm_spark.engines.engine import GraphEngine
from cspm_spark.engines.placement import Placement
from cspm_spark.engines.stats import MAX_POSITIONS, BuildOptions
from cspm_spark.errors import InputError, flag
from cspm_spark.findings.finder import find
from cspm_spark.inputs.columns.values import StoredReading
from cspm_spark.inputs.graph import Graph
from cspm_spark.inputs.sources import Input, open_graph
from cspm_spark.mining.record import Destination, RunRecord, destination
from cspm_spark.mixing.fitting import MixingFitter
from cspm_spark.model.mixing_text import NOT_CONVERGED
from cspm_spark.model.model import Model, ModelOrPath, as_model
from cspm_spark.options import MineOptions, Settings
from cspm_spark.progress import Stopwatch, log
from cspm_spark.search.algorithms import SearchState, is_large, run_search
from cspm_spark.search.coded_graph import CodedGraph
from cspm_spark.search.slim import slim


@public
def mine(
    edges: Any,
    attributes: Any = None,
    *,
    bins_from: ModelOrPath | None = None,
    **options: Unpack[MineOptions],
) -> Model:
    """Find what shapes an attributed graph: its mixing table, findings and code table.

    A table may also be a Spark, Arrow or pandas table. A NetworkX graph, a GraphFrame or a graph
    file stands alone as `edges`. Edges that seem to have a direction are refused unless `directed`
    is true or false, except those of a directed NetworkX graph.

    Args:
        edges: the edge table, or several: a file, folder, glob, URI or table:NAME.
        attributes: the attribute table, likewise.
        bins_from: an earlier model, whose cuts of continuous columns are to be kept.
        **options: such as `output="model"`, `directed=True` or `bins=5`; see `MineOptions`.

    Raises:
        InputError: the input or an argument cannot be used. The message says what to change.

    >>> model = mine(networkx.karate_club_graph())
    >>> print(str(model).splitlines()[3])
    1. Having the same club multiplies the odds of a link by at least 3.8.
    """
    watch = Stopwatch()
    given, settings, placement = open_run(edges, attributes, bins_from, options)
    resume = options.get("resume", False)
    if given.output is None and (settings["positions"] or resume):
        raise InputError("positions and checkpoints are kept on disk; give an output folder")
    with destination(given.output, given.overwrite, resume, placement.budget()) as store:
        return mine_graph(given.graph(), settings, placement, store, watch)


def open_run(
    edges: Any, attributes: Any, bins_from: ModelOrPath | None, asked: Mapping[str, Any]
) -> tuple[Input, Settings, Placement]:
    options, cuts = with_defaults(MineOptions, asked), {}
    if not options["code_table"] and (options["positions"] or not options["findings"]):
        why = f"{flag('findings', False)} would leave only"
        why = f"{flag('positions', True)} needs" if options["positions"] else why
        raise InputError(f"{why} the code table; drop it, or drop {flag('code_table', False)}")
    if bins_from:
        earlier = as_model(bins_from, options).manifest
        cuts = earlier["reading"]["cuts"]
        binning = {name: earlier["options"]["input"][name] for name in ("bins", "continuous")}
        asked = {**binning, **asked}
    placement = Placement(options["partitions"], options["search_on"], options["driver_budget"])
    given = open_graph(edges, attributes, {**asked, "engine": placement.engine(options["engine"])})
    return replace(given, mined=StoredReading(cuts=cuts)), with_defaults(Settings, asked), placement


def mine_graph(
    graph: Graph,
    asked: Mapping[str, Any],
    placement: Placement,
    store: Destination | None = None,
    watch: Stopwatch | None = None,
) -> Model:
    store, watch = store or Destination(), watch or Stopwatch()
    watch.lap("read")
    settings = with_defaults(Settings, asked)

    searching = settings["code_table"] or settings["coresets"] == "slim"
    build = BuildOptions(
        settings["min_frequency"],
        placement if searching else replace(placement, search_on="executors"),
        tallies=settings["findings"],
        sample=settings["findings"],
        searching=searching,
    )
    with GraphEngine(graph, build) as engine:
        limits = settings["max_merges"], settings["time_limit"]
        if settings["code_table"] and limits == (None, None) and not engine.plan.threads:
            _refuse_if_too_wide(engine)
        coresets = CoreTable.of_single_values(engine.vocabulary.frequency)
        if settings["coresets"] == "slim":
            watch.lap("build")
            coresets = slim(engine, engine.vocabulary.frequency)
            watch.lap("coresets")
        coded = CodedGraph(engine, coresets)
        record = RunRecord(graph, settings, engine, coded, watch)
        watch.lap("build")
        if finished := store.finished(record):
            return finished

        state, fitter = SearchState(), MixingFitter(graph, engine)
        if settings["code_table"]:
            state, save = store.checkpoints(record)

            def after_round() -> None:
                save()
                # Once any sample has been searched, the driver will mostly wait.
                if settings["findings"] and not engine.plan.threads:
                    fitter.begin()

            run_search(coded, state, settings["search"], *limits, after_round)
            watch.lap("search")

        if settings["findings"]:
            mixing = fitter.find()
            release_freed_memory()
            record.add_mixing(fitter, mixing)
            if not mixing.summary["converged"]:
                log.warning(NOT_CONVERGED)
            watch.lap("mixing")
            log.info("choosing the findings")
            partners = partial(fitter.partners, mixing.effects)
            record.add_findings(find(engine, partners))
            watch.lap("findings")

        return store.publish(record, state)


def _refuse_if_too_wide(engine: GraphEngine) -> None:
    """Such a search would take thousands of rounds, until it had memorised every neighbourhood."""
    holders = engine.counts.holders
    own, around = engine.vocabulary.frequency.sum() / holders, engine.entries / holders
    if is_large(engine) and own * around > MAX_POSITIONS:
        raise InputError(
            f"the mean vertex has {own:,.0f} values and {around:,.0f} around it, and a search on "
            f"the executors ends only if they make at most {MAX_POSITIONS:,} pairs. Pass "
            f"{flag('code_table', False)}, bound the search with {flag('time_limit')} or "
            f"{flag('max_merges')}, or leave columns out with {flag('exclude_columns')}"
        )
