#!/bin/bash
# One community of a Windows node under Wine, an ARM node under qemu, and two Linux nodes.
# Usage: tests/platforms/mixed.sh LINUX STATIC ARM WINDOWS, each a binary. `.ci/platforms` runs it in
# namespaces of its own, where all four listen on loopback.
# shellcheck disable=SC2317 # The steps are called by name.
set -uo pipefail
HERE=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=scripts/checks.sh
source "$HERE/../../scripts/checks.sh"
((BASHPID == 1)) || { echo "not isolated" >&2; exit 1; }
ip link set lo up
mount -t tmpfs world /run
mkdir /run/world
cp "$1" /run/world/linux && cp "$2" /run/world/static && cp "$3" /run/world/arm && cp "$4" /run/world/nines.exe || exit
cd /run/world || exit
export LC_ALL=C.UTF-8 WINEPREFIX=/run/world/wine WINEDEBUG=-all,err+virtual,err+module WINEDLLOVERRIDES='mscoree,mshtml=' QEMU_LD_PREFIX=/usr/aarch64-linux-gnu
MEMBERS=(linux static arm windows)

on() {
    case $1 in
    windows) wine nines.exe --home windows.home "${@:2}" ;;
    *) "./$1" --home "$1.home" "${@:2}" ;;
    esac
}
is_not() { ! "$@"; }
sees_all() { on "$1" members --json | jq -e 'length == 4 and all(.online)'; }
all_meet() { for name in "${MEMBERS[@]}"; do eventually sees_all "$name"; done; }
fails_with() { if "${@:2}" >said 2>&1; then false; else grep -F "$1" said || ! cat said; fi; }

# A tree with a path that is longer than Windows' old limit of 260 characters.
fill() {
    local deep
    deep=$1/$(printf 'a long name %050d/' 1 2 3 4 5)
    mkdir -p "$deep" "$1/empty"
    head -c 3000000 /dev/urandom >"$1/photo é.jpg"
    echo "$1" >"$deep/note.txt"
    touch -d '2001-02-03 04:05:06' "$1/photo é.jpg"
}

ODD=('C:' 'back\slash' 'CON' 'nul.txt' 'a:stream' 'dot.' 'space ' 'what?' $'caf\xe9' '..\escaped')
fill_oddly() {
    mkdir -p "$1/dir:odd"
    for name in "${ODD[@]}" a a9 ab dot dir:odd/inside; do printf %s "$name" >"$1/$name"; done
    ln -s a "$1/link"
}

prepare() {
    # The kernel starts ARM programs through qemu, in this user namespace alone.
    mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
    printf %s ":arm:M:18:\xb7\x00::$(command -v qemu-aarch64):" >/proc/sys/fs/binfmt_misc/register
    x86_64-w64-mingw32-gcc -shared -o bcryptprimitives.dll "$HERE/process_prng.c" -ladvapi32
    x86_64-w64-mingw32-gcc -o hold.exe "$HERE/hold.c"
    mkdir wine
    wineserver -p </dev/null >/dev/null 2>&1
    wineboot --init </dev/null >/dev/null 2>&1
}

step_four_platforms_form_one_community() {
    local name flags=(--listen 127.0.0.1:0 --set uptime-hint=0.99 --set gossip-interval=1s)
    on windows init --name windows "${flags[@]}" --set target=1 --set tolerate=1 >/dev/null
    for name in linux static arm; do
        on "$name" join "$(on windows invite)" --name "$name" "${flags[@]}" >/dev/null
    done
    all_meet
    on windows doctor | tee said
    grep -E '^ok +home' said
    # Wine keeps the list as a mode, in which the group stands for the system.
    [[ $(stat -c %a windows.home) == 7?0 ]]
}

step_each_publishes_and_the_others_fetch_with_it_off() {
    local name other folder file
    for name in "${MEMBERS[@]}"; do
        fill "$name.files"
        head -c 20000000 /dev/urandom >"$name.big"
        folder=$(on "$name" publish "$name.files" --private --wait)
        file=$(on "$name" publish "$name.big" --wait)
        on "$name" stop
        for other in "${MEMBERS[@]}"; do
            [[ $other != "$name" ]] || continue
            on "$other" fetch "$folder" --output got --force
            diff -r "$name.files" got
            [[ $(stat -c %Y 'got/photo é.jpg') == $(stat -c %Y "$name.files/photo é.jpg") ]]
            on "$other" fetch "$file" --output - | cmp - "$name.big"
        done
        on "$name" start
        all_meet
    done
}

step_each_backs_up_and_restores() {
    local name
    for name in "${MEMBERS[@]}"; do
        on "$name" backup "$name.files" --wait
        echo later >"$name.files/later"
        on "$name" backup "$name.files" --wait
        on "$name" restore latest --output "$name.restored"
        diff -r "$name.files" "$name.restored"
    done
}

step_windows_takes_either_slash_and_recovers_from_its_phrase() {
    local phrase
    phrase=$(on windows phrase --json | jq -r .recovery_phrase)
    on windows stop
    rm -r windows.home
    on windows recover --via "$(on linux status --json | jq -r .listen)" --listen 127.0.0.1:0 <<<"$phrase"
    all_meet
    on windows restore latest --output 'Z:\run/world\recovered'
    diff -r windows.files recovered
}

step_windows_reports_and_skips_the_names_that_it_cannot_hold() {
    fill_oddly odd
    mkdir safe
    local link
    link=$(on linux publish odd --wait)
    fails_with 'Windows cannot hold' on windows fetch "$link" --output safe/odd
    (($(grep -c 'Windows cannot hold' said) == ${#ODD[@]} + 1))
    [[ $(cd safe && find . -mindepth 1 | sort | xargs) == './odd ./odd/a ./odd/a9 ./odd/ab ./odd/dot' ]]
    [[ $(<safe/odd/a) == a && $(<safe/odd/dot) == dot ]]
    (cd safe && fails_with 'Windows cannot hold' wine ../nines.exe --home ../windows.home fetch "$link/dot.")
    on windows fetch "$link/a:stream" --output renamed
    [[ $(<renamed) == a:stream ]]
}

step_windows_reports_a_file_that_another_program_holds() {
    echo changed >>windows.files/later
    coproc wine hold.exe 'windows.files\later'
    read -r -u "${COPROC[0]}"
    fails_with later on windows backup windows.files
    local input=${COPROC[1]}
    exec {input}>&-
    wait "$COPROC_PID"
    on windows backup windows.files
}

are_alike() { diff -r --no-dereference -x '.nines*' "$@"; }

step_all_edit_one_shared_folder_and_names_from_linux_survive() {
    local name
    fill linux.shared
    on linux folder share linux.shared --name Family --with static --with arm --with windows
    for name in static arm windows; do
        eventually on "$name" folder join Family "$name.shared"
    done
    for name in "${MEMBERS[@]}"; do
        eventually are_alike linux.shared "$name.shared"
    done
    for name in "${MEMBERS[@]}"; do
        echo "$name" >"$name.shared/from $name"
    done
    for name in "${MEMBERS[@]}"; do
        eventually test -f "linux.shared/from $name"
    done
    eventually are_alike linux.shared windows.shared
    fill_oddly linux.shared/odd
    echo upper >linux.shared/odd/AB
    cp -a linux.shared/odd odd.before
    eventually test -f windows.shared/odd/dot
    on windows folder sync Family || true
    on windows folder list --json | grep 'Windows cannot hold'
    for name in odd.before windows.shared/odd; do
        echo edited >"$name/a"
        mv "$name/a9" "$name/renamed"
        rm "$name/dot"
    done
    echo edited >>'windows.shared/from arm'
    on windows folder sync Family || true
    eventually are_alike odd.before linux.shared/odd
    eventually grep edited 'arm.shared/from arm'
    echo again >>'arm.shared/from windows'
    eventually grep again 'windows.shared/from windows'
    eventually are_alike linux.shared arm.shared
    eventually are_alike linux.shared static.shared
}

step_windows_starts_at_login_and_serves_its_page() {
    local script
    script=$(on windows service install --json | jq -r .path)
    on windows stop
    wine cmd /c "$script" </dev/null
    curl --noproxy '*' --silent --fail --location --cookie-jar jar "$(on windows web --json | jq -r .web)" | grep -F windows
    on windows service uninstall
    is_not on windows status
    is_not test -e "$(winepath -u "$script")"
}

run() {
    (set -eEx && trap 'echo "status: ${PIPESTATUS[*]}" >&2' ERR && "$1") >log 2>&1
    local status=$?
    { tail -n 60 log; ((status == 0)) || tail -n 8 ./*.home/nines.log; } >end
    tally "${1#step_}" $status end
}

run prepare
mapfile -t steps < <(grep -o '^step_[a-z_]*' "$HERE/mixed.sh")
for step in "${steps[@]}"; do
    run "$step"
    # Each builds on the one before.
    ((failed == 0)) || break
done
conclude
