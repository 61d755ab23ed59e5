"""A ring's nodes and their weights, from arguments and from any table."""

import re
import unicodedata
from collections.abc import Callable
from itertools import islice
from typing import Any

from snowflaked.base.errors import UserError
from snowflaked.files.delimited import CsvFormat
from snowflaked.files.id_values import is_null
from snowflaked.files.names import NameTable, bare, doubt
from snowflaked.files.text import shown

_HOST_HEADINGS = ("address", "host", "hostname", "ip")
_NAME_HEADINGS = ("node", "node name", "name", "server", *_HOST_HEADINGS)
_USUAL_PORTS = {"80", "443", "3306", "5432", "6379", "8080", "8443", "9200", "11211", "27017"}
# As a spreadsheet may show it. Three zeros are left out, since 1.000 is a thousand in much of the world.
_WEIGHT = re.compile(r"([+-]?[0-9]{1,18})(?:[.,]0{1,2})?")
_RAW = "Or give --raw, which takes all of each line or argument as a name, with weight 1."
_NO_HEADER = "Put one node on each line, as NAME,WEIGHT, or head the columns `name` and `weight`."
_SYNTAX = (
    r"\[[^:]*\]|.*[\[{]\w+(:|-|\.\.)\w+[\]}].*|.*[^:]:|[\W_]+"  # sections, patterns and borders
    r"|\$.*|.*(\$[{(]|\{\{|\\u|\").*|.*\.(txt|[ct]sv|json|ya?ml|xlsx)"  # variables, escapes and files
)
_DOUBTS = {
    r".*[,;|].*": "looks like several nodes. Give each as its own argument or line.",
    r"(\[.*\]|[^:]+):\d+:\d+": "looks like HOST:PORT:WEIGHT. Write HOST:PORT=WEIGHT.",
    _SYNTAX: "looks like a file's name or another tool's syntax. Give bare names.",
    r".*\s.*": "may be a name, a name and a weight, or several nodes. Write each as NAME=WEIGHT, or add the"
    " header `name` or `name weight`.",
}
# A line of twemproxy's `servers`, whose alias is what it hashes, and one of nginx's `upstream`.
_TWEMPROXY = re.compile(r"\s*(?:- +)?((?:[^\s:=]+|\[\S*\]):\d+|/\S+(?=:\d+ +\S)):(\d+)(?: +(\S+))?\s*")
_NGINX = re.compile(r"\s*server +(\S+)((?: +(?:weight|max_\w+|fail_timeout)=\w+)*) *;\s*")


def parse_node(text: str) -> tuple[str, int]:
    """Splits NAME or NAME=WEIGHT, with no check of the name. Raises ValueError."""
    name, *weight = (part.strip() for part in text.rsplit("=", 1))
    return name, _weight(name, *weight)


def parse_new_node(text: str, *, spaces: bool = False) -> tuple[str, int]:
    """As `parse_node`, for a node that may be new, so a mistake must not become its name."""
    name, weight = parse_node(_checked(text))
    # Spaces are part of a name of words. Unless `spaces` allows more, that is two words before a weight.
    words = r"(?!.* weight=)([^:.=]|\. )++(=[^=]*)?" if spaces else r"\w+ (?!weight)\w+ ?=[^=]*"
    spaced = re.fullmatch(words, text)
    for pattern, problem in _DOUBTS.items():
        if re.fullmatch(pattern, name[:300].replace(" ", "_") if spaced else name[:300]):
            raise ValueError(f"{shown(name)} {problem} {_RAW}")
    return name, weight


def _checked(value: str) -> str:
    if problem := doubt(value):
        raise ValueError(f"{problem} {_RAW}")
    return bare(value)


def _weight(name: str, weight: str = "1") -> int:
    if number := _WEIGHT.fullmatch(unicodedata.normalize("NFKC", weight)):
        return int(number[1])
    raise ValueError(
        f"The node {name!r:.80} has the weight {weight!r:.40}. Give a plain whole number, as in NAME=2."
        " A name that holds `=` needs its weight after it."
    )


class NodeReader(NameTable):
    """Reads names and weights."""

    ragged = True
    headings = (*_NAME_HEADINGS, "weight")

    def nodes(self, check: Callable[[str, int], None], most: int) -> dict[str, int]:
        """Weights by name, up to `most` + 1 of them. `check` raises ValueError for a bad node."""
        columns, weights = self._columns(), dict[str, int]()
        rows = self.rows(list(columns.values()))
        filled = (row for row in rows if not self.options.raw or "".join(row[1]).strip())
        for number, cells in islice(filled, most + 1):
            try:
                name, weight = self._node(**dict(zip(columns, cells, strict=True)))
                check(name, weight)
                if name in weights:
                    raise ValueError(f"The node {name!r} is given twice. Give it once.")
            except ValueError as error:
                raise self.error(number, error) from None
            weights[name] = weight
        if not weights:
            raise UserError(f"{self.name} names no node. Put one on each line, as NAME or NAME,WEIGHT.")
        if self.header or self.width > 1:
            others = (f", {what}s from {self.label(at)}" for what, at in columns.items() if what != "name")
            self.say_read(len(weights), "node", columns["name"], "".join(others))
        elif spaced := next((name for name in weights if " " in name and not self.options.raw), None):
            self.warnings.append(f"each line is read as one node, even {shown(spaced)}.")
        return weights

    def clean(self, line: str) -> str:
        """Removes a comment, and writes a line of a proxy's list as NAME=WEIGHT."""
        if self.options.raw or re.match(r"\s*+#(?![A-Z/0]+[!?]|N/A)", line):  # but not a spreadsheet's error
            return line if self.options.raw else "\n"
        start = line.rfind('"') + 1
        line = line[:start] + re.sub(r"[ \t]#.*", "", line[start:])
        if len(line) > 600:  # no node, and slow to match
            return line
        if listed := _TWEMPROXY.fullmatch(line):
            return f"{listed[3] or listed[1]}={listed[2]}\n"
        if listed := _NGINX.fullmatch(line):
            return f"{listed[1]}={weight[1] if (weight := re.search(r'weight=(.[^ ]*)', listed[2])) else 1}\n"
        return line

    def dialect(self, lines: list[str]) -> CsvFormat:
        """The header `name weight` or `name=weight` gives the separator."""
        if lines and (header := re.fullmatch(r"(?i)\s*\w+ *([ =])\s*weights?\s*", lines[0])):
            return CsvFormat(header[1])
        return super().dialect(lines)

    def reshape(self, record: Any) -> list[Any]:
        """Takes an object of weights by name, alone or under `nodes` as in our own output."""
        nodes = record.get("nodes", record) if isinstance(record, dict) and not self.options.column else None
        if not isinstance(nodes, dict | list):
            return [record]
        if nodes is not record and "algorithm" in record:
            self.notes.append("only the nodes are read, and not the algorithm or the virtual nodes.")
        if isinstance(nodes, list):
            return nodes
        weighed = all(isinstance(weight, str) and _WEIGHT.fullmatch(weight) for weight in nodes.values())
        if weighed and (nodes is not record or len(nodes) > 1) and "weight" not in nodes:
            return [{"name": name, "weight": weight} for name, weight in nodes.items()]
        return [nodes]

    def _columns(self) -> dict[str, int]:
        """The columns of names, and of weights and ports if there are such."""
        used, name = self.used_columns(), self.chosen_column()
        if not self.header:
            if name is None and len(used) > 2:
                raise self.error(self.sample[0][0], _NO_HEADER)
            used, self.width = used if name is None else [name], max(self.width, used[-1] + 1)
            if len(used) == 1:
                self.check_first_row(used[0])
            else:
                self._check_not_ports(*used)
            return dict(zip(("name", "weight"), used, strict=False))
        for number, title in self.titles:
            if re.fullmatch(r"\S*[\d=]\S*|.*\n[\d.,]+", "\n".join(filter(None, title))):
                raise self.error(number, "This looks like a node, but it is above the header. Move it below.")
        headings = [self.heading(cell) for cell in self.header]
        found: dict[str, int] = {w: headings.index(w) for w in ("weight", "port") if w in headings}
        others = [at for at, cell in enumerate(self.header) if cell and at not in found.values()]
        known = [at for word in _NAME_HEADINGS for at in others if headings[at] == word]
        if name is None:
            # In JSON, `name` may be the ring's: beside a longer array, or in the output of `ring list`.
            short = self.typed and known and any(not row[known[0]] for _, row in self.sample)
            rivals = not self.in_arrays and (short or known[1:])
            doubtful = self.typed and (rivals or "virtual node" in headings or not (known or self.sample[1:]))
            if doubtful or not (known or len(others) == 1) or headings.count("weight") > 1:
                raise self.which("no column of names is plain. The columns are")
            name = (known or others)[0]
        if headings[name] not in _HOST_HEADINGS and any(headings[at] in _HOST_HEADINGS for at in others):
            others += [found.pop("port")] if "port" in found else []  # it is the host's, and not the name's
        if ignored := ", ".join(self.label(at) for at in others if at != name):
            weighs = " With no column `weight`, each node weighs 1." * ("weight" not in found)
            self.warnings.append(f"these columns are not used: {ignored:.200}.{weighs}")
        return {"name": name, **found}

    def _check_not_ports(self, name: int, weight: int) -> None:
        numbers = {"".join(row[weight:]) * (":" not in "".join(row[: name + 1])) for _, row in self.sample}
        if all(number in _USUAL_PORTS or re.fullmatch(r"\d{4,5}", number) for number in numbers):
            problem = f"column {weight + 1} may hold ports. Add the header `host,port` or `name,weight`."
            if numbers & _USUAL_PORTS:
                raise self.error(self.sample[0][0], problem)
            self.warnings.append(f"it is read as weights, but {problem}")

    def _node(self, name: str, weight: str | None = None, port: str = "") -> tuple[str, int]:
        if weight and not self.header and not any(map(str.isdigit, weight)):
            raise ValueError(_NO_HEADER)
        suffix = "" if is_null(port) or not name else f":{_checked(port.removesuffix('.0'))}"
        if suffix and re.fullmatch(r"(\w+://)?(\[.*\]|[^:]*):\d+", name):
            if not name.endswith(suffix):
                raise ValueError(f"{shown(name)} has a port, and the column of ports has another. Fix one.")
            suffix = ""
        weight = "1" if self.header and weight is not None and is_null(weight) else weight
        if self.options.raw or (self.typed and weight and name != "NULL"):
            return name + suffix, _weight(name, weight or "1")
        if name and is_null(name) and name.lower() != "na":  # which may be North America
            raise ValueError(f"{name!r} is a missing value. Remove it, or give {name}=1 as an argument.")
        if name.lower() in ("total", "sum", "grand total"):
            raise ValueError(f"{name!r} looks like a sum. Remove the row, or give that node as an argument.")
        if re.search(r"[\0-\x1f\x7f-\x9f\u200b\ufeff]", name):
            raise ValueError(f"The name {name!r:.80} holds a control character. Remove it.")
        if weight and ("=" not in name or " " not in name):
            return _checked(name) + suffix, _weight(name, weight)
        words = len(self.sample) > 1 and re.fullmatch(r"(?!\S+ +\d+$)[\w -]+(=.*)?", name)
        name, number = parse_new_node(name, spaces=bool(self.typed or self.header or words))
        return name + suffix, number
