// Runs a call to completion: attempts, failover and the deadline. docs/failover.md has the rules.

import { type Call, listServers, type Takes } from "../api/calls.js";
import type { Settings } from "../api/options.js";
import { ClientClosedError, UnsupportedCallError } from "../errors.js";
import { Budget, cancellable, now } from "./budget.js";
import { CLASH_RULES } from "./clashes.js";
import { Discovery } from "./discovery.js";
import { Failures, finalError, isFault, isRefusal, report } from "./failures.js";
import { Hooks } from "./hooks.js";
import { MismatchGuard } from "./mismatch.js";
import { idsAbove } from "./order.js";
import { Outage } from "./outage.js";
import { type Server, Servers } from "./servers.js";
import { type Connection, isNoAnswer, NoAnswerError, type PoolFactory } from "./transport.js";

// A caller that always gives up before the attempt does must still teach the client to avoid a frozen server.
const CANCELLED_IS_FAILURE_MS = 10;
const CANCELLED_IS_TIMEOUT_MS = 100;

/** What a call does on a connection, and how it fails over. */
interface Job<T> {
  readonly name: string;
  readonly takes: Takes | undefined;
  run(connection: Connection, until: number): Promise<T>;
}

export class Caller {
  readonly hooks: Hooks;
  readonly #settings: Settings;
  readonly #servers: Servers;
  readonly #guards: Readonly<Record<Takes, MismatchGuard>>;
  readonly #discovery: Discovery | undefined;
  readonly #running = new Set<Budget>();
  #outage: Outage | undefined;
  /** With `ordered`, the server that gives the IDs. */
  #stay: Server | undefined;
  #closed = false;

  constructor(settings: Settings, newPool: PoolFactory) {
    this.#settings = settings;
    this.#servers = new Servers(settings.servers, newPool);
    this.hooks = new Hooks(settings);
    const recheckMs = (settings.attemptTimeoutMs ?? settings.timeoutMs / 5) / 2;
    const guard = (takes: Takes) =>
      new MismatchGuard(CLASH_RULES[takes], (work) => this.#inBackground(recheckMs, work));
    this.#guards = { ids: guard("ids"), numbers: guard("numbers") };
    this.#discovery = settings.discover ? new Discovery(this.#servers, () => this.#listServers()) : undefined;
  }

  /** Whether IDs that were fetched earlier may still be given out. */
  get mayIssue(): boolean {
    return !this.#closed && !this.#guards.ids.tripped;
  }

  /** Returns the first answer from any server, or throws by the deadline. */
  call<T>(call: Call<T>, budget: Budget): Promise<T> {
    const run = (connection: Connection, until: number) => connection.call(call, budget, until);
    return this.#failOver({ name: call.name, takes: call.takes, run }, budget);
  }

  /** As `call`, for one that no caller waits for. It does not keep the process alive. */
  callInBackground<T>(call: Call<T>, signal?: AbortSignal): Promise<T> {
    const budget = new Budget(now() + this.#settings.timeoutMs, true);
    return cancellable(budget, signal, () => this.call(call, budget));
  }

  /** As `call`, for IDs. If there is a `floor`, they are above it. */
  callForIds(call: Call<bigint[]>, budget: Budget, floor: bigint | undefined): Promise<bigint[]> {
    const run = (connection: Connection, until: number) =>
      floor === undefined
        ? connection.call(call, budget, until)
        : idsAbove(floor, () => connection.call(call, budget, until), budget);
    return this.#failOver({ name: call.name, takes: call.takes, run }, budget);
  }

  /** The error for a caller whose time ran out while it shared a request with others. */
  overdue(): Error {
    const errors = new Map<Server, Error>();
    for (const server of this.#servers.all) {
      const error = server.lastError ?? (server.inFlight > 0 && new NoAnswerError("timeout", "timed out"));
      if (error) errors.set(server, error);
    }
    return finalError(errors, this.#settings.timeoutMs);
  }

  /** Fails every call, present or future, and closes the connections. */
  close(): void {
    this.#closed = true;
    for (const budget of this.#running) budget.cancel(new ClientClosedError());
    for (const server of this.#servers.all) server.pool.close();
  }

  async #failOver<T>(job: Job<T>, budget: Budget): Promise<T> {
    const guard = job.takes && this.#guards[job.takes];
    let failures: Failures | undefined;
    let probed: Outage | undefined;
    this.#running.add(budget);
    try {
      for (;;) {
        if (this.#closed) throw new ClientClosedError();
        if (budget.cancelled) throw budget.cancelled;
        if (guard?.tripped) await this.#checkMismatch(guard, budget);
        const startedAt = now();
        if (startedAt >= budget.deadline) throw this.#giveUp(failures);

        let server: Server | undefined;
        if (this.#outage && !budget.background) {
          server = failures ? undefined : this.#outage.startProbe(this.#servers.all, startedAt);
          if (!server) throw this.#outage.error(startedAt);
          probed = this.#outage;
        } else {
          this.#discovery?.poll(startedAt);
          server = this.#choose(job, failures, startedAt);
        }
        if (!server) {
          const wakeAt = failures?.nextDue(this.#servers.all) ?? Infinity;
          if (wakeAt === Infinity) throw this.#giveUp(failures);
          await budget.sleep(wakeAt);
          continue;
        }

        try {
          const answer = await this.#attempt(job, server, budget);
          this.#succeeded(job, server, startedAt, failures);
          return answer;
        } catch (error) {
          failures ??= new Failures(job.takes ? budget.deadline : 0);
          if (!this.#failed(job, server, startedAt, failures, error as Error, budget)) throw error;
        }
      }
    } finally {
      probed?.endProbe();
      this.#running.delete(budget);
    }
  }

  #choose(job: Job<unknown>, failures: Failures | undefined, time: number): Server | undefined {
    const due = failures?.due(this.#servers.all, time) ?? this.#servers.all;
    if (due.length === 0) return undefined;
    if (job.takes !== "ids" || !this.#settings.ordered) return this.#servers.choose(due, time);
    return (this.#stay = this.#servers.choose(due, time, this.#stay));
  }

  async #attempt<T>(job: Job<T>, server: Server, budget: Budget): Promise<T> {
    const { pool } = server;
    const guard = job.takes && this.#guards[job.takes];
    let connection: Connection | undefined;
    let entered = false;
    server.inFlight++;
    try {
      // The wait for a place is not the server's time. If the server is silent, those ahead find that out.
      const queued = pool.enter(budget);
      if (queued) await queued;
      entered = true;
      let until = this.#attemptEnd(budget);
      for (connection = pool.takeIdle(); ; connection = undefined) {
        const reused = connection !== undefined;
        try {
          connection ??= await pool.connect(budget, until);
          if (guard && !guard.admits(connection)) {
            await guard.admit("before", server, connection, budget, until);
            // It may have waited for another server, so this one keeps at least half an attempt.
            until = Math.max(until, (now() + this.#attemptEnd(budget)) / 2);
          }
          const answer = await job.run(connection, until);
          if (guard && !guard.admits(connection)) {
            until = this.#attemptEnd(budget);
            await guard.admit("after", server, connection, budget, until);
          }
          return answer;
        } catch (error) {
          if (!(error instanceof NoAnswerError) && !isRefusal(error)) throw error;
          // Behind a balancer, only a new connection can reach another server. If this one worked before, the
          // others may lead to the same server. If it is new, they stay, or a busy client would never settle.
          connection?.close();
          if (reused) pool.renew();
          if (isNoAnswer(error, "timeout") && until < budget.deadline) pool.turnAway(error);
          // One that was closed while idle says nothing of the server now.
          if (!reused || !isNoAnswer(error, "closed")) throw error;
        }
      }
    } finally {
      server.inFlight--;
      if (entered) pool.leave(connection);
    }
  }

  #attemptEnd({ deadline }: Budget): number {
    const { timeoutMs, attemptTimeoutMs } = this.#settings;
    const time = now();
    // A lone address may be one server that holds the call for a quota, and then a retry only does harm. Or it
    // may be a balancer with a frozen server, and then only a retry helps. Each gets half of the time.
    const loneMs = this.#servers.all.length === 1 ? (deadline - time) / 2 : 0;
    return Math.min(time + (attemptTimeoutMs ?? Math.max(timeoutMs / 5, loneMs)), deadline);
  }

  #succeeded(job: Job<unknown>, server: Server, startedAt: number, failures: Failures | undefined): void {
    server.recovered();
    this.#outage = undefined;
    this.hooks.attempted(job.name, server, startedAt);
    if (failures) {
      this.hooks.warn(() => `${job.name} failed over to ${server.address.text}. ${report(failures.errors)}`);
    }
  }

  /** Learns from an attempt's error. Returns whether the call goes on. */
  #failed(
    job: Job<unknown>,
    server: Server,
    startedAt: number,
    failures: Failures,
    error: Error,
    budget: Budget,
  ): boolean {
    const time = now();
    const tookMs = time - startedAt;
    this.hooks.attempted(job.name, server, startedAt, error);
    if (budget.cancelled) {
      if (tookMs >= CANCELLED_IS_FAILURE_MS) {
        const silence = new NoAnswerError("timeout", "no answer before its caller gave up");
        server.failed(silence, tookMs >= CANCELLED_IS_TIMEOUT_MS, startedAt, time);
      }
      return false;
    }
    if (!(error instanceof NoAnswerError)) this.#outage = undefined;
    if (!isFault(error)) {
      server.recovered(); // it answered, if only to say no
      return false;
    }

    const { timeoutMs, attemptTimeoutMs = timeoutMs / 5, failFast } = this.#settings;
    const timedOut = isNoAnswer(error, "timeout");
    if (timedOut && time >= budget.deadline && tookMs < attemptTimeoutMs / 2) {
      // The deadline left it too little time for the silence to mean anything.
      failures.add(server, failures.errors.get(server) ?? error, time);
      return true;
    }
    if (!(error instanceof UnsupportedCallError)) server.failed(error, timedOut, startedAt, time);
    failures.add(server, error, time);
    if (failFast) this.#outage ??= Outage.detect(this.#servers.all, failures.errors, time);
    if (!budget.background) this.#discovery?.sawFailure(time);
    return true;
  }

  #giveUp(failures: Failures | undefined): Error {
    return failures ? finalError(failures.errors, this.#settings.timeoutMs) : this.overdue();
  }

  async #checkMismatch(guard: MismatchGuard, budget: Budget): Promise<void> {
    await guard.check(budget).catch((error: unknown) => {
      throw error instanceof NoAnswerError ? this.overdue() : error;
    });
  }

  async #listServers(): Promise<string[]> {
    try {
      return await this.callInBackground(listServers);
    } catch (error) {
      if (!this.#closed) this.hooks.warn(() => `could not read the list of servers. ${String(error)}`);
      throw error;
    }
  }

  async #inBackground(ms: number, work: (budget: Budget) => Promise<void>): Promise<void> {
    if (this.#closed) throw new ClientClosedError();
    const budget = new Budget(now() + ms, true);
    this.#running.add(budget);
    await work(budget).finally(() => this.#running.delete(budget));
  }
}
