"""One declaration gives a read option its flag, its config key and its place in the settings."""

import json
import shutil
import subprocess
import sys

import pytest

from ingest import Lake, ReadOptions
from ingest.formats.options import changed_options, same_settings
from tests.support.builders import metastock as ms
from tests.support.builders.qrsdp import events, qrsdp
from tests.support.builders.stchx import bars, stchx
from tests.support.helpers import ROOT, ingested, put, rows

DAILY_BARS = "Date,Open,High,Low,Close\n2024-03-04,1,2,1,2\n2024-03-05,2,3,2,3\n"
NEW_OPTION = """
    mood: Annotated[str | None, ReadOption(formats=("table",), metavar="WORD", help="How it feels.")] = None

    def __post_init__("""


def stored_settings(lake):
    """Return each source's settings as the catalog has them, by format."""
    return dict(rows(Lake(lake), "SELECT format, options FROM sources"))


def run_with_a_new_option(*arguments):
    """Run a copy of ticklake, in the folder `site`, that has one more declaration."""
    code = "import sys; sys.path.insert(0, 'site'); from ingest.cli.main import main; main()"
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.slow
def test_a_declared_option_reaches_flag_config_and_settings_and_is_absent_by_default():
    shutil.copytree(ROOT / "ingest", "site/ingest")
    shutil.copytree(ROOT / "sql", "site/sql")
    declarations = (ROOT / "ingest/common/read_options.py").read_text(encoding="utf-8")
    put("site/ingest/common/read_options.py", declarations.replace("\n    def __post_init__(", NEW_OPTION))
    inputs = [str(put("A.csv", DAILY_BARS)), str(put("b.stchx", stchx(bars(1))))]
    ingested(inputs)
    before = stored_settings("lake")

    assert "--mood WORD" in run_with_a_new_option("ingest", "--help")
    assert "--mood" not in run_with_a_new_option("export", "--help")
    assert "2 unchanged" in run_with_a_new_option("ingest", *inputs)
    assert stored_settings("lake") == before

    put("job.toml", 'mood = "glum"')
    for arguments, mood in ((["--mood", "calm"], "calm"), (["--config", "job.toml"], "glum")):
        assert "1 replaced, 1 unchanged" in run_with_a_new_option("ingest", *inputs, *arguments)
        after = stored_settings("lake")
        assert json.loads(after["table"]) == json.loads(before["table"]) | {"mood": mood}
        assert after["stchx"] == before["stchx"]


def test_settings_are_stored_as_release_0_2_stored_them():
    inputs = [
        put("A.csv", DAILY_BARS),
        put("b.stchx", stchx(bars(1))),
        put("SIM/2024-03-04.qrsdp", qrsdp(events(3))),
        ms.one(ms.BAR),
    ]
    ingested(inputs, ReadOptions(prefix="x:", codepage="windows-1251", open_time="09:30", price_unit="0.01"))
    settings = stored_settings("lake")
    assert settings["stchx"] == '{"instrument": null, "timezone": "UTC", "prefix": "x:"}'
    assert settings["table"] == (
        '{"instrument": null, "timezone": null, "codepage": "windows-1251", "date_format": null, '
        '"decimal": null, "columns": null, "view": null, "timeframe": null, "name": "A", "prefix": "x:"}'
    )
    assert settings["qrsdp"] == (
        '{"instrument": "SIM", "date": "2024-03-04", "timezone": "UTC", "open_time": "09:30:00", '
        '"price_divisor": 100, "session": null, "prefix": "x:"}'
    )
    assert settings["metastock"].endswith(
        '"codepage": "cp1251", "timezone": "UTC", "instrument": null, "prefix": "x:"}'
    )


@pytest.mark.parametrize(
    ("stored", "current", "is_same", "changed"),
    [
        ({"view": None}, {}, True, []),
        ({"columns": ["ts", "price"]}, {"columns": ("ts", "price")}, True, []),
        ({"session": {"seed": float("nan")}}, {"session": {"seed": float("nan")}}, True, []),
        ({"name": "A"}, {"name": "B"}, False, []),
        ({"price_divisor": 100}, {"price_divisor": 10}, False, ["price_divisor"]),
        ({"timezone": "UTC"}, {"timezone": "Asia/Tokyo", "prefix": "x:"}, False, ["prefix", "timezone"]),
    ],
)
def test_settings_are_compared_by_meaning(stored, current, is_same, changed):
    assert same_settings(stored, current) == is_same
    assert changed_options(stored, current) == changed
