// What is being looked at lives in the page's address, so that a reload or a link brings it back.
const PATIENCE_MS = 5000;

// Stream names are anyone's text, so they travel as hex.
export const toHex = (text) =>
  Array.from(new TextEncoder().encode(text), (byte) => byte.toString(16).padStart(2, "0")).join("");

export function fromHex(hex) {
  return new TextDecoder().decode(Uint8Array.from(hex.match(/../g) ?? [], (pair) => parseInt(pair, 16)));
}

export const chosen = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
const given = (values) => new URLSearchParams(Object.entries(values).filter(([, value]) => value != null && value !== ""));

export function choose(changes) {
  location.hash = given({ ...chosen(), ...changes }).toString();
}

export const route = (path, query = {}) => `api/${path}?${given(query)}`;

export async function ask(path, query, patience = PATIENCE_MS) {
  const response = await fetch(route(path, query), { signal: AbortSignal.timeout(patience) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response;
}

// The output folder may be slow or away. The answer then has only a `problem`.
export async function askArchive(path, query) {
  try {
    return await (await ask(path, query, 60 * PATIENCE_MS)).json();
  } catch {
    return { problem: "The monitor did not answer. Trying again." };
  }
}
