#!/bin/sh
# On the tester: the highest rate at which no frame is lost (RFC 2544, section 26.1), by halving.
#
#   GUEST=eth1 FABRIC=eth2 ./search.sh encap|decap HIGHEST_RATE [SIZE|imix]...
#
# It prints the rate that pktgen reached, which may be below what was asked of it. For a result
# that RFC 2544 calls final, set DURATION=60.
set -eu
# shellcheck source=bench/pktgen/common.sh
. "$(dirname "$0")/common.sh"
[ $# -ge 2 ] || fail "usage: $0 encap|decap HIGHEST_RATE [SIZE|imix]..."
direction=$1 highest=$2
shift 2
[ $# != 0 ] || set -- 64 128 256 512 1024 1280 1500 imix

for size in "$@"; do
  low=0 high=$highest rate=$highest best=0 step=0
  while [ $step -lt "${STEPS:-10}" ] && [ "$low" -lt "$high" ]; do
    trial=$(sh "$(dirname "$0")/send.sh" "$direction" "$size" "$rate")
    read -r sent received reached <<END
$trial
END
    echo "  asked $rate, reached $reached: $received of $sent came back" >&2
    if [ "$sent" -gt 0 ] && [ "$received" -ge "$sent" ]; then low=$rate best=$reached; else high=$rate; fi
    rate=$(((low + high) / 2)) step=$((step + 1))
  done
  echo "$direction $size $best frames a second without loss"
done
