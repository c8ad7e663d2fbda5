import sys
import warnings

from bench import (
    ageing,
    core,
    databases,
    devices,
    files,
    gateways,
    gathering,
    large,
    paper,
    paper_at_size,
    programs,
    receivers,
    soak,
    uplinks,
    windows,
)

GROUPS = {
    "bench": [
        core.against_freight,
        core.across_parts,
        core.many_parts,
        ageing.old_core,
        large.bytes_a_net,
        large.short_memory,
        large.through_a_gateway,
        windows.look_ahead,
        windows.cut_against_time,
        windows.held,
        devices.recordings,
        devices.periodic,
        devices.rates,
        gathering.asked,
        gathering.still,
        gathering.lasting,
        gathering.overfull,
        gathering.together,
        receivers.querying,
        receivers.keeping,
        databases.feeding,
        gateways.simulated,
        core.long_streams,
        core.estimates,
        programs.files,
        files.formats,
        files.restreaming,
        files.partitioning_again,
        programs.relay,
        programs.delays,
        uplinks.sensors,
    ],
    "paper": [
        paper.reference,
        paper.published,
        paper.experiments,
        paper_at_size.at_size,
        files.a_billion_pins,
    ],
    "soak": [
        soak.kills,
        soak.endurance,
        soak.wear,
        ageing.old_site,
        soak.real_streams,
        soak.fleet,
        devices.unequal,
        soak.faults,
        receivers.answering,
        gateways.real,
        gateways.shedding,
    ],
}
PARTS = {part.__name__: [part] for parts in GROUPS.values() for part in parts}

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*no longer exact|there are about")
    known = GROUPS | PARTS
    if not sys.argv[1:] or set(sys.argv[1:]) - known.keys():
        sys.exit(f"usage: python -m bench NAME ...; the names are {', '.join(known)}")
    for part in (part for name in sys.argv[1:] for part in known[name]):
        print(f"== {part.__name__}", flush=True)
        part()
