# shellcheck shell=bash
# What the shell tests share: installing, waiting and counting.

# need COMMAND:PACKAGE... installs what is missing from Debian's packages, if it can.
need() {
    local pair missing=()
    for pair; do
        command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    ((${#missing[@]} == 0)) || { apt-get update -qq && apt-get install -y -qq "${missing[@]}"; } >/dev/null
}

# skip COUNT WHY
skip() {
    echo "skipped: $2"
    echo "0 passed, 0 failed, $1 skipped"
    exit 0
}

# eventually COMMAND... waits far longer than anything takes, so that a loaded machine fails no test.
eventually() {
    local - deadline=$((SECONDS + 90))
    set +x
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || { echo "gave up waiting for: $*"; "$@"; return; }
        sleep 0.3
    done
}

passed=0 failed=0

# tally NAME STATUS LOG
tally() {
    if (($2 == 0)); then
        echo "ok      $1"
        passed=$((passed + 1))
    else
        echo "FAILED  $1"
        sed 's/^/    /' "$3"
        failed=$((failed + 1))
    fi
}

conclude() {
    echo "$passed passed, $failed failed"
    ((failed == 0))
}
