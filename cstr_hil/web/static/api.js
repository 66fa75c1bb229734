// Requests to the controller. The login is kept in this module only: no cookie, no storage.

let authorization = null;

export class ApiError extends Error {
  /** `status` is 0 if no answer came. */
  constructor(status, reason) {
    super(reason);
    this.status = status;
  }
}

/** Keeps the login only if the service at `base` takes it. */
export async function logIn(user, password, base) {
  const bytes = new TextEncoder().encode(`${user}:${password}`);
  const login = `Basic ${btoa(String.fromCharCode(...bytes))}`;
  await request(`${base}service`, undefined, login);
  authorization = login;
}

/** Whether there was one. */
export function forgetLogin() {
  const had = hasLogin();
  authorization = null;
  return had;
}

export function hasLogin() {
  return authorization !== null;
}

/** Reads `path`, or writes `changes` to it. */
export async function request(path, changes, login = authorization) {
  const headers = {};
  if (login) headers.Authorization = login;
  if (changes) headers["Content-Type"] = "application/json";
  let response, answer;
  try {
    response = await fetch(`api/v1/${path}`, {
      method: changes ? "PATCH" : "GET",
      headers,
      body: changes && JSON.stringify(changes),
      credentials: "omit", // or the browser would open its own login box
      signal: AbortSignal.timeout(20000),
    });
    answer = await response.json();
  } catch {
    throw new ApiError(0, "the controller does not answer");
  }
  if (!response.ok) throw new ApiError(response.status, answer.error);
  return answer;
}

export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
