// The Open MCT plug-in: a folder of parameters for each APID, with their history and their live values.

import { isNumeric } from "./api.js";
import { Extremes } from "./extremes.js";
import { Poller } from "./poller.js";

const NAMESPACE = "dds";
const TYPE = "dds.parameter";
const ROOT = { namespace: NAMESPACE, key: "root" };
/** How long a message is not repeated, in milliseconds. */
const QUIET = 60_000;

/** Makes a parameter's key. Keys become part of the page's address, where a name such as Power/VOLTAGE cannot stand. */
function keyOf(parameter) {
  return `parameter.${parameter.name.replace(/\W/g, (character) => `-${character.charCodeAt(0)}-`)}`;
}

function folder(key, name) {
  return { identifier: { namespace: NAMESPACE, key }, name, type: "folder", composition: [] };
}

function telemetryObject(parameter) {
  const format = isNumeric(parameter) ? "number" : "string";
  const values = [
    { key: "utc", name: "Time", format: "utc", hints: { domain: 1 } },
    { key: "value", name: "Value", format, unit: parameter.unit || undefined, hints: { range: 1 } },
  ];
  const identifier = { namespace: NAMESPACE, key: keyOf(parameter) };
  return { identifier, name: parameter.name, notes: parameter.description, type: TYPE, telemetry: { values } };
}

/** Gives a Map of all objects by their keys. */
function treeOf(parameters) {
  const root = { ...folder(ROOT.key, "DDS"), location: "ROOT" };
  const objects = new Map([[ROOT.key, root]]);

  function add(object, parent) {
    object.location ??= `${NAMESPACE}:${parent.identifier.key}`;
    parent.composition.push(object.identifier);
    objects.set(object.identifier.key, object);
  }

  const apids = new Set(parameters.flatMap((parameter) => parameter.apids));
  for (const apid of [...apids].sort((one, other) => one - other)) {
    add(folder(`apid.${apid}`, `APID ${apid}`), root);
  }
  for (const parameter of parameters) {
    const object = telemetryObject(parameter);
    parameter.apids.forEach((apid) => add(object, objects.get(`apid.${apid}`)));
  }
  return objects;
}

/** Wraps a way to show messages, so that polling does not show the same one each second. */
function withoutRepeats(show) {
  const recent = new Set();
  return (message) => {
    if (!recent.has(message)) {
      recent.add(message);
      setTimeout(() => recent.delete(message), QUIET);
      show(message);
    }
  };
}

function historyProvider(api, poller, parametersByKey, showError) {
  const extremes = new Map([...parametersByKey.values()].map((one) => [one, new Extremes(api, one)]));

  async function history(parameter, options) {
    await poller.started();
    if (options.strategy === "latest") {
      const latest = await api.latest([parameter], options.end, options.signal);
      return [...latest.values()];
    }
    if (options.strategy === "minmax" && isNumeric(parameter)) {
      return extremes.get(parameter).request(options);
    }
    const [points] = await api.samples([parameter], options.start, options.end, options.signal);
    return points;
  }

  return {
    supportsRequest: (object) => object.type === TYPE,
    async request(object, options) {
      try {
        return await history(parametersByKey.get(object.identifier.key), options);
      } catch (error) {
        // Open MCT would put the cause only in the console.
        if (error.name !== "AbortError") {
          showError(`${object.name}: ${error.message}`);
        }
        throw error;
      }
    },
  };
}

function liveProvider(poller, parametersByKey) {
  return {
    supportsSubscribe: (object) => object.type === TYPE,
    supportsBatching: () => true,
    subscribe: (object, callback) => poller.subscribe(parametersByKey.get(object.identifier.key), callback),
  };
}

/** Adds an indicator that is red for as long as polling fails. Returns the function that sets it. */
function addIndicator(openmct, showError) {
  const indicator = openmct.indicators.simpleIndicator();
  indicator.iconClass("icon-database");
  indicator.text("DDS");
  openmct.indicators.add(indicator);
  return (error) => {
    if (error) {
      indicator.text("DDS is not updating");
      indicator.statusClass("s-status-error");
      showError(`Live values: ${error.message}`);
    } else {
      indicator.text("DDS is connected");
      indicator.statusClass("s-status-on");
    }
  };
}

/** Makes the plug-in from an Api and what its `parameters()` gave. */
export function ddsPlugin(api, parameters) {
  return (openmct) => {
    const objects = treeOf(parameters);
    const parametersByKey = new Map(parameters.map((parameter) => [keyOf(parameter), parameter]));
    const showError = withoutRepeats((message) => openmct.notifications.error(message));
    api.onNote = withoutRepeats((note) => openmct.notifications.alert(note));
    const poller = new Poller(api, addIndicator(openmct, showError));

    openmct.types.addType(TYPE, { name: "DDS parameter", cssClass: "icon-telemetry" });
    openmct.objects.addRoot(ROOT);
    openmct.objects.addProvider(NAMESPACE, { get: async ({ key }) => structuredClone(objects.get(key)) });
    openmct.telemetry.addProvider(historyProvider(api, poller, parametersByKey, showError));
    openmct.telemetry.addProvider(liveProvider(poller, parametersByKey));
    poller.run();
  };
}
