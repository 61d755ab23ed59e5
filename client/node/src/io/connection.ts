// Thrift's generated client, protocol and transport, on a socket of our own. Thrift's own Connection never
// settles a call whose socket has failed, and buffers a frame of any length.

import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import { TBinaryProtocol, TFramedTransport, Thrift } from "thrift";
import type { Call } from "../api/calls.js";
import { readError } from "../api/replies.js";
import { ProtocolError } from "../errors.js";
import type { Budget } from "../failover/budget.js";
import type { Connection } from "../failover/transport.js";
import { Client as Stub } from "../gen-node/Snowflaked.js";
import { socketError } from "./sockets.js";

const MAX_REPLY_BYTES = 4 * 2 ** 20; // as the server's limit
const MAX_SEQUENCE = 2 ** 31 - 1;

/** The part of a generated client that its declarations leave out. */
type Receivers = Record<string, (input: TBinaryProtocol, type: Thrift.MessageType, sequence: number) => void>;

export class ThriftConnection implements Connection {
  readonly #socket: Socket;
  readonly #stub: Stub;
  #sequence = 0;
  /** The name of the call whose reply is owed. */
  #owed: string | undefined;
  #fail: ((error: Error) => void) | undefined;
  #failure: Error | undefined;
  #chunks: Buffer[] = [];
  #received = 0;
  #needed = 4;

  constructor(socket: Socket) {
    this.#socket = socket;
    const output = new TFramedTransport(undefined, (frame) => frame && socket.write(frame));
    this.#stub = new Stub(output, TBinaryProtocol);
    const lost = (cause?: Error) => {
      const stage = this.#received > 0 ? "mid-reply" : this.#sequence > 0 ? "open" : "opening";
      this.#break(this.#failure ?? socketError(socket, stage, cause));
    };
    socket.on("error", lost).on("end", lost);
    socket.on("data", (chunk: Buffer) => {
      try {
        this.#receive(chunk);
      } catch (error) {
        this.#break(readError(error));
      }
    });
  }

  get usable(): boolean {
    return !this.#socket.destroyed && this.#sequence < MAX_SEQUENCE;
  }

  /** Waits for the connection, and for any TLS handshake. */
  async opened(budget: Budget, until: number): Promise<void> {
    const open = new Promise((resolve, reject) => {
      this.#fail = reject;
      this.#socket.once(this.#socket instanceof TLSSocket ? "secureConnect" : "connect", resolve);
    });
    try {
      await budget.wait(open, until);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  async call<T>(call: Call<T>, budget: Budget, until: number): Promise<T> {
    if (this.#failure) throw this.#failure;
    this.#owed = call.name;
    this.#sequence++;
    const answer = new Promise<T>((resolve, reject) => {
      this.#fail = reject;
      call.send(this.#stub).then(resolve, (thrown: unknown) => {
        reject(readError(thrown));
      });
    });
    try {
      return await budget.wait(answer, until);
    } catch (error) {
      if (this.#owed || error instanceof ProtocolError) this.close();
      throw error;
    }
  }

  close(): void {
    this.#socket.destroy();
  }

  #break(error: Error): void {
    this.#failure = error;
    this.close();
    this.#fail?.(error);
  }

  #receive(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#received += chunk.length;
    if (this.#received < this.#needed) return;
    const data = this.#chunks.length === 1 ? chunk : Buffer.concat(this.#chunks);
    this.#needed = 4 + data.readUInt32BE(0);
    if (this.#needed > MAX_REPLY_BYTES) throw new ProtocolError("its reply is not framed Thrift");
    if (this.#received < this.#needed) return;
    if (this.#received > this.#needed) throw new ProtocolError("it sent more than one reply");
    this.#chunks = [];
    this.#received = 0;
    this.#needed = 4;
    this.#deliver(data.subarray(4));
  }

  #deliver(frame: Buffer): void {
    const input = new TBinaryProtocol(new TFramedTransport(frame), true);
    const { fname, mtype, rseqid } = input.readMessageBegin();
    const isReply = mtype === Thrift.MessageType.REPLY || mtype === Thrift.MessageType.EXCEPTION;
    if (!isReply || fname !== this.#owed || rseqid !== this.#sequence) {
      throw new ProtocolError("it sent something other than the answer to the call");
    }
    (this.#stub as unknown as Receivers)[`recv_${fname}`]?.(input, mtype, rseqid);
    this.#owed = this.#fail = undefined;
  }
}
