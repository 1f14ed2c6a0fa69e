#!/bin/sh
# The settings of both machines. Two cables join them: one carries the guest's packets, and the
# other the fabric's. docs/performance.md has the steps.

: "${GUEST:?name the interface on the guest cable}"
: "${FABRIC:?name the interface on the fabric cable}"
: "${TUNNEL:=udp}" # or gre
: "${IP:=ip}"

# The scripts give the interfaces these MACs, so that neither machine needs to ask.
export DEVICE_GUEST_MAC=02:00:00:00:01:01 DEVICE_FABRIC_MAC=02:00:00:00:01:02
export TESTER_GUEST_MAC=02:00:00:00:02:01 TESTER_FABRIC_MAC=02:00:00:00:02:02

fail() {
  echo "$0: $1" >&2
  exit 2
}

# prepare INTERFACE MAC MTU: brings it up, and keeps it from sending anything of its own.
prepare() {
  if [ -e "/proc/sys/net/ipv6/conf/$1" ]; then
    echo 1 >"/proc/sys/net/ipv6/conf/$1/disable_ipv6"
  fi
  if ! $IP -o link show dev "$1" | grep -q ",UP.*mtu $3 .*$2"; then
    $IP link set dev "$1" down
    $IP link set dev "$1" address "$2" mtu "$3" up
    sleep "${LINK_WAIT:-3}"
  fi
}

case $TUNNEL in udp | gre) ;; *) fail "TUNNEL is udp or gre" ;; esac
