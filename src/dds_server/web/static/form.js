// Shows count and size as the form is filled in.
"use strict";

const form = document.getElementById("request");
let timer;
let latest;

async function estimate() {
  const values = new URLSearchParams(new FormData(form));
  values.delete("csrf");
  const mine = Symbol();
  latest = mine;
  const reply = await fetch(`/requests/estimate?${values}`);
  const html = await reply.text();
  if (mine === latest && reply.ok && !reply.redirected) document.getElementById("estimate").innerHTML = html;
}

form.addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(estimate, 300);
});
form.querySelector("[aria-invalid]")?.focus();
