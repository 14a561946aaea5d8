// Sending one file. A large one goes in parts, and a new attempt sends only those that are missing.

import { Problem, authorization, call, hasCode } from "./api.js";

const MIB = 1 << 20;
const PART_BYTES = 64 * MIB;
const MAX_PARTS = 10_000;
const PARTS_AT_ONCE = 2;
/** The pauses before each new try, after a failure that may pass. */
const PAUSE_MILLIS = [1000, 3000, 9000];

export class Transfer {
  /** The id of the upload, if it is in parts and has begun. @type {string | undefined} */
  #id;
  /** The ETag of each part that has arrived. @type {string[]} */
  #etags = [];
  /** How much of each part has been sent. @type {number[]} */
  #sent = [];
  #stopping = new AbortController();
  /** Why the file has less redundancy than it should, if it has. @type {string | undefined} */
  shortfall;

  /**
   * @param {import("./format.js").Place} place
   * @param {Blob} file
   * @param {boolean} replaces
   */
  constructor(place, file, replaces) {
    this.place = place;
    this.file = file;
    this.replaces = replaces;
  }

  get sentBytes() {
    return this.#sent.reduce((sum, bytes) => sum + bytes, 0);
  }

  get isCancelled() {
    return this.#stopping.signal.aborted;
  }

  async run() {
    // Sending a file that has gone would look like a fault of the network.
    await this.file
      .slice(0, 1)
      .arrayBuffer()
      .catch(() => {
        throw new Error("The file has been changed or moved since you chose it. Choose it again.");
      });
    if (this.file.size <= PART_BYTES) {
      await this.#persist(() => this.#send(0, this.file, { replaces: String(this.replaces) }));
      return;
    }
    try {
      await this.#sendParts();
    } catch (error) {
      if (hasCode(error, "NoSuchUpload")) this.#forgetParts();
      throw error;
    } finally {
      if (this.isCancelled) this.cancel();
    }
  }

  /** Stops, and gives back the space of any parts. This works while the page closes, too. */
  cancel() {
    this.#stopping.abort();
    // If this fails, only space is lost.
    if (this.#id) call("abort-upload", { ...this.place, id: this.#id }, { keepalive: true }).catch(() => {});
    this.#forgetParts();
  }

  #forgetParts() {
    this.#id = undefined;
    this.#etags = [];
    this.#sent = [];
  }

  async #sendParts() {
    const upload = { ...this.place, replaces: this.replaces, type: this.file.type };
    const id = (this.#id ??= (await this.#persist(() => call("begin-upload", upload))).id);
    const partBytes = Math.max(PART_BYTES, Math.ceil(this.file.size / MAX_PARTS / PART_BYTES) * PART_BYTES);
    const missing = [...Array(Math.ceil(this.file.size / partBytes)).keys()].filter((index) => !this.#etags[index]);
    const worker = async () => {
      for (let next; (next = missing.shift()) !== undefined;) {
        const index = next;
        const part = this.file.slice(index * partBytes, (index + 1) * partBytes);
        this.#etags[index] = await this.#persist(() => this.#send(index, part, { id, part: String(index + 1) }));
      }
    };
    for (const outcome of await Promise.allSettled(Array.from({ length: PARTS_AT_ONCE }, worker))) {
      if (outcome.status === "rejected") throw outcome.reason;
    }
    await this.#persist(() => call("finish-upload", { ...upload, id, parts: this.#etags }));
    this.#id = undefined;
  }

  /**
   * @template T
   * @param {() => Promise<T>} work
   */
  async #persist(work) {
    for (let failures = 0; ; failures++) {
      this.#stopping.signal.throwIfAborted();
      try {
        return await work();
      } catch (error) {
        if (!(error instanceof Problem && error.isTransient) || failures === PAUSE_MILLIS.length) throw error;
        await new Promise((resolve) => setTimeout(resolve, PAUSE_MILLIS[failures]));
      }
    }
  }

  /**
   * `fetch` cannot report an upload's progress.
   * @param {number} index
   * @param {Blob} bytes
   * @param {Record<string, string>} query
   * @returns {Promise<string>} Its ETag.
   */
  #send(index, bytes, query) {
    const { signal } = this.#stopping;
    const request = new XMLHttpRequest();
    const abort = () => request.abort();
    request.open("POST", `api/upload?${new URLSearchParams({ ...this.place, ...query })}`);
    request.setRequestHeader("authorization", authorization());
    request.responseType = "json";
    request.upload.addEventListener("progress", ({ loaded }) => (this.#sent[index] = loaded));
    signal.addEventListener("abort", abort);
    return new Promise((resolve, reject) => {
      request.addEventListener("loadend", () => {
        signal.removeEventListener("abort", abort);
        if (request.status === 200 && request.response) {
          this.shortfall ??= request.response.shortfall ?? undefined;
          resolve(request.response.etag);
        } else {
          this.#sent[index] = 0;
          reject(signal.reason ?? new Problem(request.status, request.response));
        }
      });
      request.send(bytes);
    });
  }
}
