import ast
import graphlib
import re

from harness.processes import ROOT

SERVER = ROOT / "server/snowflaked"


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


# Each package may import those of earlier layers. Those of one layer do not import each other.
LAYERS = [
    {"base"},
    {"ids", "zookeeper"},
    {"store", "files"},
    {"leases", "counters", "rings", "limits", "ledger", "sets"},
    {"config", "audit"},
    {"rpc"},
    {"ops"},
    {"features"},
    {"app"},
    {"cli"},
]
OFFLINE = {"files", "sets", "audit", "cli"}
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def packages_used():
    """Each of the server's files, its package, and the other packages that it imports."""
    for file in SERVER.rglob("*.py"):
        package = file.relative_to(SERVER).parts[0].removesuffix(".py")
        if not package.startswith("__"):
            yield file, package, {path[1] for path in imports(file) if path[0] == "snowflaked"} - {package}


def test_the_packages_are_those_of_the_manual_and_import_one_way():
    assert {package for _, package, _ in packages_used()} == RANK.keys()
    manual = (ROOT / "docs/architecture.md").read_text()
    assert [name for name in RANK if f"`{name}/`" not in manual and f"`{name}.py`" not in manual] == []
    for file, package, used in packages_used():
        assert [name for name in used if RANK[name] >= RANK[package]] == [], file


def test_a_running_server_imports_no_offline_tool():
    assert [
        file for file, package, used in packages_used() if package not in OFFLINE and used & OFFLINE
    ] == []


def test_only_rpc_and_the_wiring_know_of_the_fast_path():
    users = {file for file in SERVER.rglob("*.py") for path in imports(file) if path[1:3] == ["rpc", "fast"]}
    assert {file.relative_to(SERVER).parts[0] for file in users} == {"rpc", "features", "app.py"}


def test_the_server_reaches_private_parts_of_the_client_through_common_alone():
    paths = [
        path for file in SERVER.rglob("*.py") for path in imports(file) if path[0] == "snowflaked_client"
    ]
    assert {path[1] for path in paths if path[1].startswith("_")} == {"_common"}


def test_no_modules_import_each_other_in_a_circle():
    files = {
        ".".join(file.relative_to(top).with_suffix("").parts): file
        for top in (ROOT / "server", ROOT / "client/python")
        for file in top.glob("snowflaked*/**/*.py")
    }
    graph = {
        name: {".".join(part) for path in imports(file) for part in (path, path[:-1])} & files.keys()
        for name, file in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def test_the_client_never_imports_the_server():
    files = list((ROOT / "client/python").rglob("*.py"))
    assert files and [file for file in files if any(path[0] == "snowflaked" for path in imports(file))] == []


def test_every_link_in_the_manual_leads_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    for page in pages:
        prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            file = page.parent / target if target else page
            assert file.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in slugs, (page.name, target, anchor)
    assert [page.name for page in pages[1:] if f"(docs/{page.name})" not in pages[0].read_text()] == []
