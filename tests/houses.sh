# Houses for a script to run in: machines behind nftables routers, joined by one router that stands for the
# internet. Sourced after hosts.sh. Site N has the public range 198.18.N.0/24.

within() { ip netns exec "$prefix-$1" "${@:2}"; }

add_namespace() {
    hosts+=("$1")
    ip netns add "$prefix-$1"
    ip -n "$prefix-$1" link set lo up
    within "$1" sysctl -qw net.ipv6.conf.default.accept_dad=0
}

# plug NAME ADDRESS GATEWAY PORT: joins NAME to the namespace GATEWAY, whose address ends in .1.
plug() {
    within "$3" ip link add "$4" type veth peer name eth0 netns "$prefix-$1"
    within "$3" ip link set "$4" up
    ip -n "$prefix-$1" link set eth0 up
    set_address "$1" "$2"
}

set_address() {
    ip -n "$prefix-$1" -4 address flush dev eth0
    ip -n "$prefix-$1" address add "$2/24" dev eth0
    ip -n "$prefix-$1" route replace default via "${2%.*}.1"
}

# add_public NAME SITE: a machine or a router at 198.18.SITE.2.
add_public() {
    add_namespace "$1"
    plug "$1" "198.18.$2.2" switch "site$2"
    switch ip address add "198.18.$2.1/24" dev "site$2"
}

# add_inside NAME ADDRESS ROUTER: a machine or another router on the LAN of ROUTER.
add_inside() {
    add_namespace "$1"
    plug "$1" "$2" "$3" "to-$1"
    within "$3" ip link set "to-$1" master lan
}

# make_router NAME RANGE KIND: it `keeps` ports or `scrambles` them. It does not hairpin, and it forgets a
# mapping after 30 seconds. One that is `careless` keeps ports, and tracks packets that are sent to itself.
make_router() {
    within "$1" ip link add lan up type bridge
    within "$1" ip address add "$2.1/24" dev lan
    rules "$1" -f - <<END
table inet router {
    chain inward { type nat hook prerouting priority dstnat; }
    chain outward {
        type nat hook postrouting priority srcnat
        meta nfproto ipv4 oifname eth0 masquerade $([[ $3 != scrambles ]] || echo fully-random)
    }
    chain own {
        type filter hook input priority filter
        $([[ $3 == careless ]] || echo 'iifname eth0 meta l4proto udp drop')
    }
    chain through {
        type filter hook forward priority filter
        iifname eth0 ct state new ct status ! dnat drop
    }
}
END
    within "$1" sysctl -qw net.ipv4.ip_forward=1 net.netfilter.nf_conntrack_udp_timeout{,_stream}=30
}

# add_ipv6 SITE ROUTER MACHINE: the router passes IPv6 without NAT, behind its firewall.
add_ipv6() {
    local outside="2001:db8:$1" inside="2001:db8:$1:1"
    switch ip address add "$outside::1/64" dev "site$1" nodad
    switch ip route add "$inside::/64" via "$outside::2"
    within "$2" sysctl -qw net.ipv6.conf.all.forwarding=1
    within "$2" ip address add "$outside::2/64" dev eth0 nodad
    within "$2" ip address add "$inside::1/64" dev lan nodad
    within "$2" ip -6 route add default via "$outside::1"
    within "$3" ip address add "$inside::2/64" dev eth0 nodad
    within "$3" ip -6 route add default via "$inside::1"
}

forward_port() { rules "$1" add rule inet router inward iifname eth0 udp dport "${2#*:}" dnat ip to "$2"; }

switch sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 net.ipv6.conf.default.accept_dad=0
