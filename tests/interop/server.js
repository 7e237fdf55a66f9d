// A strict OPC UA server that is not asyncua: one loop, y = u + 1, on loopback.
// Usage: node server.js FOLDER PORT. Prints one line of JSON when ready, and ends with its stdin.
const path = require("path");
const ua = require("node-opcua");

const [folder, port] = process.argv.slice(2);
const { DataType, Variant } = ua;

function certificateManager(name) {
  return new ua.OPCUACertificateManager({
    rootFolder: path.join(folder, name),
    automaticallyAcceptUnknownCertificate: false,
  });
}

function addTags(addressSpace) {
  addressSpace.registerNamespace("urn:example:first");
  const namespace = addressSpace.registerNamespace("urn:example:dcs");
  const unit = namespace.addObject({ organizedBy: addressSpace.rootFolder.objects, browseName: "Unit" });
  const add = (name, type, value, access = "CurrentRead | CurrentWrite", parent = unit) =>
    namespace.addVariable({
      componentOf: parent,
      browseName: name,
      nodeId: `s=${name}`,
      dataType: type,
      accessLevel: access,
      userAccessLevel: access,
      minimumSamplingInterval: 100,
      value: typeof value === "function" ? { get: value } : { dataType: DataType[type], value },
    });

  const u = namespace.addAnalogDataItem({
    componentOf: unit,
    browseName: "u",
    nodeId: "s=u",
    dataType: "Float",
    engineeringUnits: ua.standardUnits.degree_celsius,
    engineeringUnitsRange: { low: 0, high: 10 },
    instrumentRange: { low: 0, high: 10 },
    value: { dataType: DataType.Float, value: 5 },
  });
  const y = () => new Variant({ dataType: DataType.Double, value: u.readValue().value.value + 1 });
  add("y", "Double", y, "CurrentRead");
  add("enable", "Boolean", true, "CurrentRead");
  add("active", "Boolean", false);
  add("heartbeat", "UInt16", 65533);

  // More than one answer to Browse holds, and more than one Read may ask for.
  const many = namespace.addObject({ organizedBy: addressSpace.rootFolder.objects, browseName: "Many" });
  for (let n = 0; n < 1100; n++) add(`T${n}`, "Int32", n, "CurrentRead", many);
}

async function main() {
  const server = new ua.OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    registerServerMethod: ua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: certificateManager("applications"),
    userCertificateManager: certificateManager("users"),
    securityPolicies: ["None", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"].map(
      (name) => ua.SecurityPolicy[name],
    ),
    userManager: { isValidUser: (name, password) => name === "agent" && password === process.env.PASSWORD },
    serverCapabilities: {
      maxSessions: 2,
      operationLimits: { maxNodesPerRead: 50, maxNodesPerWrite: 50, maxNodesPerBrowse: 20 },
    },
  });
  await server.initialize();
  addTags(server.engine.addressSpace);
  await server.start();
  console.log("READY " + JSON.stringify({ certificate: server.certificateFile }));
  process.stdin.on("end", () => process.exit(0)).resume();
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
