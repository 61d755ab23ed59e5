# Sourced by the other scripts: installs what they need, once.
DEVTOOLS=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
ROOT=${DEVTOOLS%/scripts/devtools}
VENV=${VENV:-$ROOT/.venv}
# The tests start Python thousands of times, and without its cache each start would compile the project.
unset PYTHONDONTWRITEBYTECODE

fail() { echo "Error: $*" >&2; exit 2; }

# need_debian PACKAGE...: installs those that are missing.
need_debian() {
  command -v dpkg-query >/dev/null ||
    { echo "Not Debian or Ubuntu: taking it that you have installed the likes of: $*" >&2; return; }
  local package missing=() sudo=()
  for package in "$@"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
  done
  ((${#missing[@]})) || return 0
  ((EUID == 0)) || sudo=(sudo)
  echo "Installing ${missing[*]}" >&2
  { "${sudo[@]}" apt-get update -qq &&
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
  } >&2 || fail "could not install ${missing[*]}. Install them with apt-get, then run this again."
}

find_python() {
  local python
  for python in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11; do
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && { echo "$python"; return; }
  done
  fail "snowflaked needs Python 3.11 or later. Install it, and put it on PATH as python3."
}

# need_venv run|quick|dev: the package in $VENV at the locked versions. The last two add the tools of the tests.
need_venv() {
  local stamp=$VENV/.installed-$1 wanted python tools=()
  wanted=$(cat "$ROOT/pyproject.toml" "$ROOT/requirements.lock" <(echo "$ROOT") | cksum)
  [[ -f $stamp && $(<"$stamp") == "$wanted" ]] && return
  echo "Installing snowflaked into ${VENV#"$ROOT"/}" >&2
  if [[ ! -x $VENV/bin/pip ]]; then
    python=$(find_python) || exit
    "$python" -c 'import ensurepip' 2>/dev/null || need_debian python3-venv
    "$python" -m venv "$VENV"
  fi
  [[ $1 == quick ]] && tools=(httptools hypothesis pytest pytest-timeout pytest-xdist thrift)
  [[ $1 == dev ]] && tools=(-r "$ROOT/requirements.lock")
  "$VENV/bin/python" -m pip install -q --disable-pip-version-check -c "$ROOT/requirements.lock" "${tools[@]}" -e "$ROOT" >&2 ||
    fail "pip could not install snowflaked. Fix what it says above, then run this again."
  echo "$wanted" | tee "$VENV/.installed-run" >"$stamp"
}
