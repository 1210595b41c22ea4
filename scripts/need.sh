#!/bin/sh
# Installs each named command that is missing, with apt or Homebrew, and says so
# first. Usage: need.sh COMMAND...
set -eu

as_root() {
	if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

for command in "$@"; do
	if command -v "$command" >/dev/null; then
		continue
	fi
	case $command in
	redis-server) deb=redis-server formula=redis ;;
	gcc) deb="gcc libc6-dev" formula=gcc ;;
	*) deb=$command formula=$command ;;
	esac

	if command -v apt-get >/dev/null; then
		echo "$command is missing: installing $deb with apt" >&2
		as_root apt-get update -qq
		# shellcheck disable=SC2086 # a list of packages
		as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $deb >/dev/null
	elif command -v brew >/dev/null; then
		echo "$command is missing: installing $formula with Homebrew" >&2
		brew install "$formula"
	else
		echo "$command is missing, and there is neither apt nor Homebrew to install it with" >&2
		exit 1
	fi
done
