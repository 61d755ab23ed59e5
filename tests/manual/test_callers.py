"""The examples on the callers' pages that test_examples.py cannot run by itself."""

import subprocess

from harness.server import SNOWFLAKED, clean_environment
from manual.blocks import blocks_run_by
from snowflaked_client import Client


def test_bash_completes_a_command():
    (setup,) = blocks_run_by("docs/ids.md")
    press_tab = """
read -r _ _ _ _ function _ < <(complete -p snowflaked)
COMP_WORDS=(snowflaked ring lo) COMP_CWORD=2
$function snowflaked
echo "${COMPREPLY[@]}"
"""
    env = clean_environment()
    env["PATH"] = f"{SNOWFLAKED.parent}:{env['PATH']}"
    assert subprocess.check_output(["bash", "-c", setup + press_tab], env=env, text=True) == "lookup\n"


def test_the_quota_table_and_the_sources_above_it(new_server, tmp_path):
    (table,) = blocks_run_by("docs/quotas.md")
    (config := tmp_path / "config.toml").write_text(table)
    env = {"SNOWFLAKED_QUOTA": "reports=1,*=2"}
    server = new_server("--config", config, "--quota", "reports=500", env=env).start()
    with Client(server.address) as client:
        quotas = {quota.useragent: (quota.rate, quota.burst_s) for quota in client.list_quotas()}
    assert quotas == {"reports": (500, 1), "*": (2, 1), "backfill": (2000, 5)}
