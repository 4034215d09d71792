"""Commands. Each imports what it needs when it runs, so that `--help` does not load Spark."""

import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from drspark.cli.help import GroupedCommands
from drspark.cli.running import EngineChoice, open_command, open_to_read, run_command, working, write_simulation
from drspark.pipeline.stage_list import COMMANDS
from drspark.reports.terminal.console import say
from drspark.stages.common.stage import Command
from drspark.stages.ingest import INGEST
from drspark.version import __version__

# Typer's boxed help shows each flag as if it took a value.
app = typer.Typer(
    cls=GroupedCommands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


EngineName = Annotated[
    EngineChoice | None,
    typer.Option(help="By default the embedded one, which needs no Java, unless something asks for Spark."),
]
StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).", show_default=False)]
LakePath = Annotated[str | None, typer.Option("--lake", metavar="PATH", help="Use this lake instead of the study's.")]
Force = Annotated[bool, typer.Option("--force", help="Redo the work even if it is current.")]
ForceIngest = Annotated[
    bool,
    typer.Option(
        "--force",
        help="Read all inputs again, and redo the work even if it is current. This drops the readings of files that "
        "are no longer in the input, such as archived ones.",
    ),
]
Meters = Annotated[list[str] | None, typer.Option(metavar="ID", help="Only this meter. May be repeated.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="The same seed gives the same utility.")]
DEMO_METERS, DEMO_PARTICIPANTS = 4000, 400


@app.callback(invoke_without_command=True)
def _drspark(version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False) -> None:
    """Measure demand response from smart-meter data. Start with `drspark demo`."""
    if version:
        say(f"drspark {__version__}")
        raise typer.Exit


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Where the simulated files go.")] = Path("drspark-demo"),
    lake: LakePath = None,
    engine: EngineName = None,
    seed: Seed = 0,
) -> None:
    """Simulate a utility, measure its events, and show the estimates beside the truth."""
    from drspark.pipeline.run import RUN
    from drspark.reports.terminal.run import show_location, show_truth
    from drspark.simulate.truth import beside_truth

    study = write_simulation(out, DEMO_METERS, DEMO_PARTICIPANTS, seed, False, engine, for_demo=True)
    command = run_command(open_command(study, lake, engine, force=True, names_engine=False), *RUN, "value")
    show_truth(beside_truth(command.lake, out), command.study, command.lake)
    show_location(command.lake, study, lake)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="The folder that holds the input files.", show_default=False)],
    timezone: Annotated[
        str | None,
        typer.Option(help="The clock that customers live by. By default their utility's, or America/Los_Angeles."),
    ] = None,
    engine: Annotated[EngineChoice | None, typer.Option(help="Name this engine in the study.")] = None,
) -> None:
    """Write a study file from what a folder holds."""
    from drspark.inputs.survey import write_study
    from drspark.reports.terminal.checks import show_survey

    file, survey = write_study(folder, timezone, engine)
    show_survey(file, survey)


@app.command()
def check(study: StudyFile, lake: LakePath = None, engine: EngineName = None) -> None:
    """List everything that is wrong or doubtful in the inputs. The lake's tables are left as they are."""
    from drspark.reports.terminal.checks import show_check
    from drspark.stages.ingest.check import check

    command = open_to_read(study, lake, engine)
    with working(command, "check"):
        checked = check(command.context)
    if command.study.holidays_remark:
        say(command.study.holidays_remark)
    show_check(checked)
    checked.tally.raise_faults(most_shown=sys.maxsize)


@app.command()
def run(study: StudyFile, lake: LakePath = None, force: ForceIngest = False, engine: EngineName = None) -> None:
    """Run ingest, shapes, match, impacts and report, and show the savings of each event."""
    from drspark.reports.terminal import run as terminal

    command = run_command(open_command(study, lake, engine, force))
    terminal.show_rows_read(command.study, command.lake)
    terminal.show_groups(command.study, command.lake)
    terminal.show_savings(command.study, command.lake)
    terminal.show_location(command.lake, study, lake)


def _add_command_of(stage: Command) -> None:
    def command(study: StudyFile, lake: LakePath = None, force: bool = False, engine: EngineName = None) -> None:
        from drspark.reports.of_stages import show_summary

        finished = run_command(open_command(study, lake, engine, force), stage.name)
        show_summary(stage.name, finished.study, finished.lake)

    command.__annotations__["force"] = ForceIngest if stage is INGEST else Force
    app.command(stage.name, help=stage.help)(command)


for _stage in COMMANDS:
    _add_command_of(_stage)


@app.command()
def report(study: StudyFile, lake: LakePath = None, engine: EngineName = None) -> None:
    """Write the HTML report of the last finished run."""
    say(f"The report is {run_command(open_to_read(study, lake, engine), 'report').lake.path}/report/index.html")


@app.command()
def customers(
    study: StudyFile,
    out: Annotated[str, typer.Option(metavar="FOLDER", help="Where the pages go.", show_default=False)],
    meter: Meters = None,
    lake: LakePath = None,
    engine: EngineName = None,
) -> None:
    """Write a page for each participant, with its load, baseline, savings and earnings in each event."""
    from drspark.pipeline.stage_runner import stage_data
    from drspark.reports.customers.writing import page_folder, stages_needed, write_pages

    command = open_command(study, lake, engine, out=out)
    folder = page_folder(command.context, out)
    if command.context.can_ingest:
        run_command(command, "ingest")
    run_command(command, *stages_needed(command.context))
    with working(command, "customers"):
        sentences = write_pages(command.context, stage_data(command.context), folder, meter or ())
    say("\n".join(sentences))


@app.command()
def rules(name: Annotated[str | None, typer.Argument(metavar="[PRESET]", help="By default, all.")] = None) -> None:
    """Describe the settlement presets, with their sources and what is unconfirmed."""
    from drspark.reports.terminal.rules import show_presets

    show_presets(name)


@app.command()
def explain(
    study: StudyFile,
    event: Annotated[str, typer.Option(metavar="ID", show_default=False)],
    resource: Annotated[
        str, typer.Option(metavar="ID", help="A value of settlement.resource_by, or for calibrated a stratum.")
    ] = "all",
    rule: Annotated[
        str | None,
        typer.Option(
            "--rule", "--method", metavar="NAME", help="A rule, or calibrated. By default, each of the study's rules."
        ),
    ] = None,
    meter: Annotated[
        str | None, typer.Option(metavar="ID", help="One meter, under settlement.per_meter or calibrated.")
    ] = None,
    lake: LakePath = None,
    engine: EngineName = None,
) -> None:
    """Show how a settlement baseline or a calibrated counterfactual came about, step by step."""
    from drspark.cli.explaining import show_steps

    show_steps(open_to_read(study, lake, engine).context, study, event, resource, rule, meter)


@app.command()
def assign(
    study: StudyFile,
    out: Annotated[str, typer.Option(metavar="FILE", help="A new .csv, .parquet or .xlsx file.", show_default=False)],
    share: Annotated[float, typer.Option(help="The share to hold out in each stratum.")] = 0.2,
    fixed: Annotated[bool, typer.Option("--fixed", help="Hold out the same meters in every event.")] = False,
    event: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="By default, each event that has no assignment.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="By default, the study's.")] = None,
    lake: LakePath = None,
    engine: EngineName = None,
) -> None:
    """Draw at random which participants to hold out of each event, and write the file to dispatch from."""
    from drspark.reports.assignment import write_assignment
    from drspark.stages.assign.stage import Draw

    command = run_command(open_command(study, lake, engine, out=out), "ingest")
    with working(command, "assign"):
        draw = Draw(share, fixed, command.study.seed if seed is None else seed, event or [])
        sentences = write_assignment(command.context, draw, out)
    say("\n".join(sentences))


@app.command()
def publish(
    study: StudyFile,
    lake: LakePath = None,
    engine: EngineName = None,
    out: Annotated[str | None, typer.Option(metavar="FOLDER", help="Put a copy of the release here.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Spend nothing; say which epsilon keeps noise under 5%.")
    ] = False,
) -> None:
    """Write tables and a report with differential privacy, which may be made public."""
    from drspark.reports.html import public
    from drspark.stages.publish import stage as publish

    command = run_command(open_command(study, lake, engine, out=out), "impacts", "publish")
    with working(command, "publish"):
        found = publish.dry_run(command.context) if dry_run else publish.publish(command.context)
    if isinstance(found, publish.Release):
        folder = public.write_release(command.study, command.lake, found, out)
        public.show_release(command.study, found, folder, publish.spent(command.context))
    else:
        public.show_dry_run(command.study, found, publish.spent(command.context))


@app.command()
def status(
    study: StudyFile,
    lake: LakePath = None,
    engine: EngineName = None,
    as_json: Annotated[bool, typer.Option("--json", help="For a program to read.")] = False,
) -> None:
    """Show which results are current, stale or provisional."""
    from drspark.pipeline.status import status
    from drspark.reports.terminal.operations import show_status

    found = status(open_to_read(study, lake, engine).context)
    print(json.dumps(vars(found), indent=2)) if as_json else show_status(found)


@app.command()
def audit(
    study: StudyFile,
    run: Annotated[str | None, typer.Option(metavar="ID", help="By default, the last one with results.")] = None,
    lake: LakePath = None,
    engine: EngineName = None,
    scratch: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="For working files, if a cluster cannot write to the lake.")
    ] = None,
) -> None:
    """Work out a past run again from the stored table versions. Exits with 1 if anything differs."""
    from drspark.pipeline.audit import audit
    from drspark.reports.terminal.operations import show_audit

    command = open_to_read(study, lake, engine, out=scratch)
    show_audit(found := audit(command.context, run, command.progress, scratch))
    if any(found.findings.values()):
        raise typer.Exit(1)


@app.command()
def verify(
    study: StudyFile,
    lake: LakePath = None,
    engine: EngineName = None,
    repair: Annotated[
        bool, typer.Option("--repair", help="Mend the damaged tables, or make them again, and then verify.")
    ] = False,
    accept_loss: Annotated[
        bool, typer.Option("--accept-loss", help="Repair, and give up for good whatever cannot be put right.")
    ] = False,
) -> None:
    """Check every file of the lake against what the runs recorded. Exits with 1 if a table is not whole."""
    from drspark.pipeline.run import run_stages
    from drspark.pipeline.verify import require_lake, verify
    from drspark.reports.terminal.operations import show_verification

    command = open_command(study, lake, engine)
    require_lake(command.lake)
    if repair or accept_loss:
        run_stages(replace(command.context, accepts_loss=accept_loss), [], command.progress, repairs=True)
    with command.progress("verify"):
        verification = verify(command.context)
    show_verification(verification)
    if verification.findings:
        raise typer.Exit(1)


@app.command()
def compact(study: StudyFile, lake: LakePath = None, engine: EngineName = None) -> None:
    """Merge small files, and delete those that no run of the last three years needs."""
    from drspark.pipeline.compact import compact

    command = open_command(study, lake, engine)
    with command.progress("compact"):
        compact(command.context)


@app.command()
def export(
    study: StudyFile,
    table: Annotated[str, typer.Argument(metavar="TABLE", help="Such as event_impacts.", show_default=False)],
    out: Annotated[
        str, typer.Option(metavar="FILE", help="A .csv, .parquet or .xlsx file, or its URL.", show_default=False)
    ],
    meter: Meters = None,
    event: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this event, or its days. May be repeated.")
    ] = None,
    hourly: Annotated[
        bool, typer.Option("--hourly", help="A row for each hour of the table's arrays, or of the load shapes.")
    ] = False,
    lake: LakePath = None,
    engine: EngineName = None,
) -> None:
    """Write a table of the lake to one file."""
    from drspark.lake.tables import table_named
    from drspark.pipeline.status import warn_if_table_is_out_of_date
    from drspark.reports.export import export_table
    from drspark.reports.table_rows import WantedRows

    command = open_to_read(study, lake, engine, out=out)
    with working(command, "export"):
        rows = export_table(command.context, table_named(table), out, WantedRows(meter or (), event or (), hourly))
        warn_if_table_is_out_of_date(command.context, table_named(table))
    say(f"Wrote {rows:,} rows to {out}")


@app.command()
def simulate(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.", show_default=False)],
    meters: Annotated[int, typer.Option(min=20)] = DEMO_METERS,
    participants: Annotated[int | None, typer.Option(min=1, help="By default, a tenth of the meters.")] = None,
    seed: Seed = 0,
    daily_files: Annotated[bool, typer.Option("--daily-files", help="One file a day, not files by meter.")] = False,
    engine: EngineName = None,
    season: Annotated[
        Literal["heat_wave", "hot_summer", "cold_winter"] | None,
        typer.Option(help="By default 65 days with one heat wave. The others have 117, and four harsh spells."),
    ] = None,
    design: Annotated[
        Literal["events", "hold_out", "load_increase", "batteries", "time_of_use"],
        typer.Option(help="The kind of program: see docs/designs.md."),
    ] = "events",
) -> None:
    """Write the input files, the study file and the true savings of a made-up California utility."""
    study = write_simulation(folder, meters, participants or meters // 10, seed, daily_files, engine, season, design)
    say(f"Simulated {meters:,} meters. The study file is {study}")
