// Asks for the server and the token, and starts Open MCT. The token stays in memory until the page is left.

import { Api } from "./api.js";
import { ddsPlugin } from "./plugin.js";

const SECOND = 1000;
const MINUTE = 60 * SECOND;

function start(api, parameters) {
  const now = Date.now();
  const menuOptions = [
    { name: "Realtime", timeSystem: "utc", clock: "local", clockOffsets: { start: -15 * MINUTE, end: 5 * SECOND } },
    { name: "Fixed", timeSystem: "utc", bounds: { start: now - 15 * MINUTE, end: now } },
  ];
  openmct.setAssetPath("node_modules/openmct/dist");
  openmct.install(openmct.plugins.LocalStorage());
  openmct.install(openmct.plugins.MyItems());
  openmct.install(openmct.plugins.Espresso());
  openmct.install(openmct.plugins.UTCTimeSystem());
  openmct.install(openmct.plugins.LADTable());
  openmct.install(openmct.plugins.Conductor({ menuOptions }));
  openmct.install(ddsPlugin(api, parameters));
  openmct.start(document.getElementById("app"));
}

const form = document.getElementById("connect");
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const api = new Api(form.elements.server.value, form.elements.token.value.trim());
  const button = form.querySelector("button");
  button.disabled = true;
  try {
    start(api, await api.parameters());
    form.remove();
  } catch (error) {
    document.getElementById("fault").textContent = error.message;
    button.disabled = false;
  }
});
