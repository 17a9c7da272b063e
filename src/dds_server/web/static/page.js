// What the interactive pages share.

export const byId = (id) => document.getElementById(id);
export const fromTemplate = (id) => byId(id).content.firstElementChild.cloneNode(true);
export const count = (number) => number.toLocaleString("en").replaceAll(",", "\u202f");
export const MOST_PLOTS = 12;

// Fetches JSON. Returns the reply, or an object with `error` and the words for it.
// A session that has ended leads to the sign-in page.
export async function ask(path, query) {
  try {
    const reply = await fetch(`${path}?${new URLSearchParams(query)}`);
    if (reply.redirected) location.reload();
    const found = await reply.json();
    return found.error ? { error: found.error.detail || found.error.message } : found;
  } catch {
    return { error: "the server did not answer" };
  }
}

// Makes a function that runs `work` once things have been quiet for a moment.
export function debounced(work, pause = 200) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(work, pause);
  };
}

export const inUrl = () => new URLSearchParams(location.search);

// The seconds after which a value is stale.
export const staleAfter = () => (Number(inUrl().get("stale")) > 0 ? Number(inUrl().get("stale")) : 10);

// Changes the URL's query. Each value is a text, a list of them, or null to remove it.
// With `step`, Back returns to what was before.
export function putInUrl(values, step = true) {
  const query = inUrl();
  for (const [key, value] of Object.entries(values)) {
    query.delete(key);
    for (const one of [value ?? []].flat()) query.append(key, one);
  }
  const search = query.size ? `?${query}`.replaceAll("%3A", ":").replaceAll("%2C", ",") : "";
  if (search === location.search) return;
  if (step) history.pushState(null, "", location.pathname + search);
  else history.replaceState(null, "", location.pathname + search);
}
