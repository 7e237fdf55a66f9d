// A client that is not asyncua. It logs in to the simulated DCS under each policy, hands one loop a
// new setpoint through the handshake, and prints what it saw as one line of JSON.
// Usage: node client.js ENDPOINT FOLDER LOOP
const ua = require("node-opcua");

const [endpoint, folder, loop] = process.argv.slice(2);
const { AttributeIds, DataType } = ua;

async function exercise(session) {
  const index = (await session.readNamespaceArray()).indexOf("urn:selfopt:sim");
  const id = (name) => `ns=${index};s=${name}`;
  const read = async (name) => (await session.read({ nodeId: id(name), attributeId: AttributeIds.Value })).value.value;
  const write = async (name, value, dataType) => {
    dataType ??= await session.getBuiltInDataType(ua.coerceNodeId(id(name)));
    const request = { nodeId: id(name), attributeId: AttributeIds.Value, value: { value: { dataType, value } } };
    return (await session.write(request)).name;
  };
  const beat = async () => {
    const before = await read("Time");
    await write("Agent.Heartbeat", (await read("Agent.Heartbeat")) + 1);
    while ((await read("Time")) === before) await new Promise((resolve) => setTimeout(resolve, 5));
  };

  const start = await read("Time");
  await write("Agent.Enable", true);
  await beat();
  const sent = (await read(`${loop}.SP`)) + 0.125;
  const accepted = await write(`${loop}.RemoteSP`, sent);
  await beat();
  return {
    accepted,
    sent,
    inForce: await read(`${loop}.SP`),
    elapsed: (await read("Time")) - start,
    readOnly: await write(`${loop}.PV`, 1),
    wrongType: await write(`${loop}.RemoteSP`, "high", DataType.String),
    browsed: (await session.browse("ObjectsFolder")).references.map((found) => found.browseName.name),
  };
}

async function main() {
  const seen = {};
  const manager = new ua.OPCUACertificateManager({ rootFolder: folder, automaticallyAcceptUnknownCertificate: true });
  for (const policy of ["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"]) {
    const client = ua.OPCUAClient.create({
      securityMode: ua.MessageSecurityMode.SignAndEncrypt,
      securityPolicy: ua.SecurityPolicy[policy],
      clientCertificateManager: manager,
      connectionStrategy: { maxRetry: 0 },
    });
    await client.connect(endpoint);
    const login = { type: ua.UserTokenType.UserName, userName: "agent", password: process.env.PASSWORD };
    const session = await client.createSession(login);
    seen[policy] = await exercise(session);
    await session.close();
    await client.disconnect();
  }
  console.log("SEEN " + JSON.stringify(seen));
}

main().then(
  () => process.exit(0),
  (error) => {
    console.error(error);
    process.exit(1);
  },
);
