# shellcheck shell=bash
# What the shell scripts share. Sourcing it changes to the top of the source tree.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit
export PG_CONFIG=${PG_CONFIG:-pg_config}

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

# The server refuses to run as root, so root borrows an unprivileged account.
if ((EUID != 0)); then
  server_user=
elif id postgres &>/dev/null; then
  server_user=postgres
else
  server_user=nobody
fi

as_server_user() {
  if [[ $server_user ]]; then
    HOME=${TMPDIR:-/tmp} USER=$server_user LOGNAME=$server_user \
      setpriv --reuid "$server_user" --regid "$(id -g "$server_user")" --clear-groups "$@"
  else
    "$@"
  fi
}

give_to_server_user() {
  [[ -z $server_user ]] || chown -R "$server_user" "$@"
}

# Prints the folder of PostgreSQL's own test drivers: regress/, isolation/ and perl/.
test_drivers() {
  echo "$(dirname "$("$PG_CONFIG" --pgxs)")/../test"
}
