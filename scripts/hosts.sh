# shellcheck shell=bash
# Builds small internets out of network namespaces, and runs nodes on them.
#
# It is for a script that `${ISOLATE[@]}` has started. There nothing has a route out, and the hosts,
# their files and their processes all end with the script.

# shellcheck disable=SC2034
ISOLATE=(unshare --net --mount --pid --fork --mount-proc --kill-child)
# The ranges that are set aside for benchmarks and for examples.
WAN=198.18.0 WAN6=2001:db8

# open_world BINARY: the script's own namespace becomes the backbone.
open_world() {
    ((BASHPID == 1)) || { echo "not isolated" >&2; exit 1; }
    mount -t tmpfs world /run
    mkdir /run/world /run/bin
    ln -s "$1" /run/bin/nines
    PATH=/run/bin:$PATH
    cd /run/world || exit
    ip link add wan up type bridge mcast_snooping 0
}

at() { ip netns exec "$@"; }

# on HOST ARG... runs nines there.
on() { NINES_HOME=/run/world/$1.home at "$1" nines "${@:2}"; }

machine() {
    ip netns add "$1"
    ip -n "$1" link set lo up
    at "$1" sysctl -qw net.ipv6.conf.default.accept_dad=0
}

# plug HOST [ROUTER] links a host to the network of a router, or to the backbone. It heeds $MTU.
plug() {
    ip link add "to-$1" mtu "${MTU:-1500}" type veth peer name eth0 mtu "${MTU:-1500}" netns "$1"
    ip -n "$1" link set eth0 up
    if (($# == 1)); then
        ip link set "to-$1" master wan up
    else
        ip link set "to-$1" netns "$2"
        ip -n "$2" link set "to-$1" master lan up
    fi
}

# public HOST N: a machine on the backbone, at $WAN.N.
public() {
    machine "$1"
    plug "$1"
    ip -n "$1" address add "$WAN.$2/24" dev eth0
}

# router NAME N [random]: a home router at $WAN.N that lets only answers in. It keeps a packet's
# port, or with `random` draws one for each peer.
router() {
    public "$1" "$2"
    ip -n "$1" link add lan up type bridge mcast_snooping 0
    ip -n "$1" address add 192.168.1.1/24 dev lan
    at "$1" sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1
    at "$1" nft -f - <<END
table inet home {
    chain hide { type nat hook postrouting priority srcnat; oif eth0 meta nfproto ipv4 masquerade ${3:+fully-random}; }
    chain in { type filter hook input priority filter; iif eth0 meta l4proto udp drop; }
    chain through { type filter hook forward priority filter; iif eth0 ct state new drop; }
}
END
}

# inside HOST ROUTER N: a machine at 192.168.1.N behind a router.
inside() {
    machine "$1"
    plug "$1" "$2"
    readdress "$1" "192.168.1.$3" 192.168.1.1
}

# readdress HOST IP [GATEWAY]
readdress() {
    ip -n "$1" -4 address flush dev eth0
    ip -n "$1" address add "$2/24" dev eth0
    (($# == 2)) || ip -n "$1" route add default via "$3"
}

# slow_link HOST HOST ARG... joins two new machines, at $WAN.1 and $WAN.2, by slow_link.py.
slow_link() {
    local host number=0
    python3 "$SCRIPTS/slow_link.py" "$1" "$2" "${@:3}" &
    for host in "$1" "$2"; do
        machine "$host"
        eventually ip link show "$host"
        ip link set "$host" netns "$host"
        ip -n "$host" address add "$WAN.$((++number))/24" dev "$host"
        ip -n "$host" link set "$host" up txqueuelen 10000
    done
}

# found HOST FLAG...
found() { on "$1" init --name "$1" --set web=off "${@:2}" >/dev/null 2>&1; }

# join HOST INVITER FLAG...
join() { on "$1" join "$(on "$2" invite 2>/dev/null)" --name "$1" --set web=off "${@:3}" >log 2>&1 || ! cat log; }

# sees HOST OTHER [TEST]: OTHER is online, and its entry in `members` passes a jq test.
sees() {
    on "$1" members --json | jq -e --arg name "$2" ".[] | select(.name == \$name) | .online and (${3:-true})"
}

received() { on "$1" status --json | jq .traffic.received; }

# publish HOST BYTES writes the file `sent`, publishes it, and prints its link.
publish() {
    head -c "$2" /dev/urandom >sent
    on "$1" publish sent 2>/dev/null
}

# fetch HOST LINK FLAG... checks that it gets `sent`.
fetch() { on "$1" fetch "$2" --output got --force "${@:3}" && cmp sent got; }
