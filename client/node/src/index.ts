export { Client, type CallOptions, type FollowOptions } from "./client.js";
export type { FollowedRing } from "./ring.js";
export { FakeClient, type FakeClientOptions } from "./fake.js";
export { bounds, decode, type IdParts, type Layout } from "./api/layouts.js";
export type { Attempt, ClientOptions, Logger } from "./api/options.js";
export * from "./errors.js";
