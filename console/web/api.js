// Requests to the console, and the session that they are made in.

import { sentence } from "./format.js";

/** @typedef {import("./format.js").Place} Place */
/**
 * @typedef {object} Session
 * @property {string} token
 * @property {number} content_port
 * @property {string} content_path
 * @property {boolean} is_owner
 * @property {string} name
 * @property {"read-write" | "read-only" | "append-only"} rights
 * @property {Place[]} scopes
 * @property {string | null} endpoint
 * @property {boolean} must_save_key
 */
/**
 * @typedef {object} Item A file, a folder or a version.
 * @property {string} key
 * @property {number} [size]
 * @property {number} [written]
 * @property {string} [type]
 * @property {string} [version]
 * @property {boolean} [is_latest]
 * @property {boolean} [is_deletion]
 * @property {number | null} [locked_until]
 * @property {boolean} [is_held]
 */
/** @typedef {{items: Item[], next: string | null, keeps_versions: boolean}} Page */

const STORED = "session";

/** What to say for an S3 error code, in place of the server's words or after them. */
const ADVICE = new Map([
  ["Offline", () => "The console does not answer. Check your connection, and that `datacube console` is running."],
  ["PreconditionFailed", () => "Something of that name is there already."],
  ["NoSuchKey", () => "That file is not there any more."],
  ["NoSuchBucket", () => "There is no such bucket. Choose one under Files."],
  ["BucketNotEmpty", () => "The bucket still has files or old versions. Delete those for good first."],
  ["InsufficientStorage", (/** @type {string} */ cause) => `${cause} Delete some files for good, or add a node.`],
  [
    "ServiceUnavailable",
    (/** @type {string} */ cause) => `${cause} Some nodes may be down; the owner can check under Network.`,
  ],
]);

export class Problem extends Error {
  /**
   * @param {number} status
   * @param {{code?: string, message?: string} | null} reply
   */
  constructor(status, reply) {
    const code = reply?.code ?? "Offline";
    const cause = sentence(reply?.message ?? "");
    super(ADVICE.get(code)?.(cause) ?? cause);
    this.code = code;
    this.isTransient = ["Offline", "RequestTimeout", "IncompleteBody"].includes(code) || [500, 503].includes(status);
    if (code === "SignedOut" && current) end(this.message);
  }
}

/**
 * @param {unknown} error
 * @param {string} code
 */
export function hasCode(error, code) {
  return error instanceof Problem && error.code === code;
}

/** @type {Session | undefined} */
let current;

export function isSignedIn() {
  return current !== undefined;
}

export function session() {
  if (!current) throw new Error("You are not signed in.");
  return current;
}

/** Whether the user may write new files. */
export function canAdd() {
  return session().rights !== "read-only";
}

/** Whether the user may also replace, move and delete them. */
export function canChange() {
  return session().rights === "read-write";
}

export function authorization() {
  return `Bearer ${current?.token ?? localStorage.getItem(STORED)}`;
}

/**
 * @param {string} name
 * @param {object} body
 * @param {RequestInit} options
 * @returns {Promise<any>}
 */
export async function call(name, body = {}, options = {}) {
  const headers = { authorization: authorization(), "content-type": "application/json" };
  const request = { method: "POST", headers, body: JSON.stringify(body), ...options };
  const reply = await fetch(`api/${name}`, request).catch(() => null);
  const result = await reply?.json().catch(() => null);
  if (!reply?.ok || !result) throw new Problem(reply?.status ?? 0, result);
  return result;
}

/**
 * Each page of a listing in turn.
 * @param {string} name
 * @param {object} body
 * @returns {AsyncGenerator<Page>}
 */
export async function* pages(name, body) {
  /** @type {string | null} */
  let after = null;
  do {
    /** @type {Page} */
    const page = await call(name, { ...body, after });
    yield page;
    after = page.next;
  } while (after !== null);
}

/** @param {{token: string} | {access_key: string, secret_key: string}} credentials */
export async function signIn(credentials) {
  current = await call("sign-in", credentials);
  localStorage.setItem(STORED, session().token);
}

/** Goes on with the session that this browser last had, if there is one. */
export async function resume() {
  if (localStorage.getItem(STORED) === null) return;
  try {
    current = await call("session");
  } catch (error) {
    if (!hasCode(error, "SignedOut")) throw error;
    localStorage.removeItem(STORED);
  }
}

export async function signOut() {
  await call("sign-out");
  end("");
}

/** @param {string} reason */
function end(reason) {
  if (localStorage.getItem(STORED) === current?.token) localStorage.removeItem(STORED);
  current = undefined;
  dispatchEvent(new CustomEvent("signed-out", { detail: reason }));
}

function contentOrigin() {
  return new URL(`${location.protocol}//${location.hostname}:${session().content_port}`).origin;
}

/** The gateway that links and S3 tools are to use. */
export function endpoint() {
  return session().endpoint ?? contentOrigin();
}

/**
 * Where the browser fetches a file. That is another origin than this page's.
 * @param {Place & {version?: string}} place
 * @param {string[][]} more Further parameters.
 */
export function contentUrl({ bucket, key, version }, more = []) {
  const query = new URLSearchParams([
    ["bucket", bucket],
    ["key", key],
    ...(version ? [["version", version]] : []),
    ...more,
  ]);
  return `${contentOrigin()}${session().content_path}?${query}`;
}
