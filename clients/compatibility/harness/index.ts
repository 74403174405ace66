// Real parts for tests: Postgres, the sidecar named by $SIDECAR, and a faulty network.
// Whatever is started here ends with the test's process, and never keeps that process alive.
export { createDatabase, type Database } from "./postgres.ts";
export { eventually, listen } from "./processes.ts";
export { type Relay, startRelay } from "./relay.ts";
export { startSidecar, type Sidecar, type SidecarOptions } from "./sidecar.ts";
