// Keeps #live current for as long as the server marks it data-live.
"use strict";

async function refresh(pause) {
  const shown = document.getElementById("live");
  if (!shown.hasAttribute("data-live")) return;
  await new Promise((resolve) => setTimeout(resolve, pause));
  try {
    const reply = await fetch(location.href);
    if (reply.redirected) return location.reload();
    const fresh = new DOMParser().parseFromString(await reply.text(), "text/html").getElementById("live");
    if (fresh && fresh.outerHTML !== shown.outerHTML) {
      const focused = shown.contains(document.activeElement) && document.activeElement.textContent;
      shown.replaceWith(fresh);
      [...fresh.querySelectorAll("a, button")].find((control) => control.textContent === focused)?.focus();
    }
  } catch {
    // The server may be restarting; the next round tries again.
  }
  refresh(Math.min(pause * 1.5, 5000));
}

refresh(200);
