import ast
import re

from harness.processes import ROOT

SERVER = ROOT / "server/snowflaked"


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_the_rooms_are_those_of_the_manual_and_import_one_way():
    table = re.findall(
        r"^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text().partition("Elsewhere")[0], re.M
    )
    rank = {name: place for place, cell in enumerate(table) for name in re.findall(r"`(\w+)", cell)}
    rooms = {folder.parent.name for folder in SERVER.glob("*/__init__.py")}
    assert rooms == rank.keys() - {"config", "app"}
    for file in SERVER.rglob("*.py"):
        room = file.relative_to(SERVER).parts[0].removesuffix(".py")
        if not room.startswith("__"):
            used = {path[1] for path in imports(file) if path[0] == "snowflaked"} & rank.keys()
            assert [name for name in used if rank[name] > rank.get(room, rank["files"])] == [], file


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
