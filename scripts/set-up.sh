# What scripts/quickstart and scripts/test share. They set $root to the checkout before they source it.

say() { printf '==> %s\n' "$*"; }
die() {
  printf '%s: %s\n' "${0##*/}" "$*" >&2
  exit 1
}
have() {
  case $1 in
    /*) [ -e "$1" ] ;;
    *.so.*) ldconfig -p | grep -qF "$1 " ;;
    *) command -v "$1" >/dev/null ;;
  esac
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

need_root_for() {
  [ "$(id -u)" = 0 ] || have sudo || die "$1 needs root and there is no sudo; run this as root"
}

apt_is_updated=
update_apt_for() {
  have apt-get || die "missing: $* (Debian's names); install them with your package manager"
  need_root_for "installing $*"
  # One unreachable source fails the update, though the packages may well come from another.
  [ -n "$apt_is_updated" ] || as_root apt-get update -qq || say "Going on with the package lists as they are"
  apt_is_updated=yes
}

# Each argument is PACKAGE:COMMAND, PACKAGE:LIBRARY or PACKAGE:PATH. The package is installed only where that is missing.
install_packages() {
  missing=
  for pair; do
    have "${pair#*:}" || missing="$missing ${pair%:*}"
  done
  [ -n "$missing" ] || return 0
  say "Installing$missing"
  update_apt_for $missing
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $missing
}

# The argument names an optional dependency that must be there too. npm leaves out those that cannot load.
install_and_build() {
  have node && have npm || die "Node.js is missing; install version 20.19 or later, with npm"
  if (cd "$root" && [ -d "node_modules/${1-}" ] && npm ls --include=dev >/dev/null 2>&1); then
    say "Building"
    (cd "$root" && npm run --silent build)
  else
    say "Installing dependencies, and building"
    (cd "$root" && npm ci --include=dev --no-audit --no-fund --loglevel=error)
  fi
}

# Debian leaves these out of an ordinary user's PATH.
PATH=$PATH:/usr/sbin:/sbin
