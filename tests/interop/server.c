/* A one-loop plant, y = u + 1, served by open62541 on loopback.
 * Usage: server PORT CERTIFICATE KEY plain|secure|small TRUSTED_CLIENT
 * "secure" opens no unsecured channel at all. "small" takes one chunk of 16 kB per message. */
#include <open62541/plugin/historydata/history_data_backend_memory.h>
#include <open62541/plugin/historydata/history_data_gathering_default.h>
#include <open62541/plugin/historydata/history_database_default.h>
#include <open62541/server.h>
#include <open62541/server_config_default.h>
#include <stdio.h>
#include <stdlib.h>

static UA_UInt16 ns;

static UA_ByteString load(const char *path) {
    UA_ByteString content;
    UA_ByteString_allocBuffer(&content, 10000);
    FILE *file = fopen(path, "rb");
    content.length = fread(content.data, 1, content.length, file);
    fclose(file);
    return content;
}

/* A length of 0 makes a single value. */
static void add(UA_Server *server, UA_NodeId id, char *name, void *value, int type, size_t length) {
    UA_VariableAttributes attributes = UA_VariableAttributes_default;
    if (length)
        UA_Variant_setArray(&attributes.value, value, length, &UA_TYPES[type]);
    else
        UA_Variant_setScalar(&attributes.value, value, &UA_TYPES[type]);
    attributes.dataType = UA_TYPES[type].typeId;
    attributes.accessLevel =
        UA_ACCESSLEVELMASK_READ | UA_ACCESSLEVELMASK_WRITE | UA_ACCESSLEVELMASK_HISTORYREAD;
    attributes.historizing = true;
    UA_Server_addVariableNode(server, id, UA_NODEID_NUMERIC(0, UA_NS0ID_OBJECTSFOLDER),
                              UA_NODEID_NUMERIC(0, UA_NS0ID_ORGANIZES), UA_QUALIFIEDNAME(ns, name),
                              UA_NODEID_NUMERIC(0, UA_NS0ID_BASEDATAVARIABLETYPE), attributes, NULL,
                              NULL);
}

static void add_named(UA_Server *server, char *name, void *value, int type, size_t length) {
    add(server, UA_NODEID_STRING(ns, name), name, value, type, length);
}

static void scan(UA_Server *server, void *unused) {
    UA_Variant u, y;
    UA_Server_readValue(server, UA_NODEID_STRING(ns, "u"), &u);
    UA_Double next = *(UA_Float *)u.data + 1;
    UA_Variant_setScalar(&y, &next, &UA_TYPES[UA_TYPES_DOUBLE]);
    UA_Server_writeValue(server, UA_NODEID_STRING(ns, "y"), y);
    UA_Variant_clear(&u);
}

int main(int count, char **arguments) {
    static UA_ServerConfig config;
    UA_ByteString certificate = load(arguments[2]), key = load(arguments[3]);
    UA_ByteString client = load(arguments[5]);
    if (strcmp(arguments[4], "secure") == 0)
        UA_ServerConfig_setDefaultWithSecureSecurityPolicies(&config, 0, &certificate, &key,
                                                             &client, 1, NULL, 0, NULL, 0);
    else
        UA_ServerConfig_setDefaultWithSecurityPolicies(&config, 0, &certificate, &key, &client, 1,
                                                       NULL, 0, NULL, 0);
    if (strcmp(arguments[4], "small") == 0) {
        config.tcpBufSize = 16384;
        config.tcpMaxChunks = 1;
    }
    char url[40];
    snprintf(url, sizeof url, "opc.tcp://127.0.0.1:%s", arguments[1]);
    UA_String address = UA_STRING(url);
    config.serverUrls = &address; /* without this it listens on every interface */
    config.serverUrlsSize = 1;
    config.applicationDescription.applicationUri = UA_STRING_ALLOC("urn:test:open62541");
    config.publishingIntervalLimits.min = config.samplingIntervalLimits.min = 10;
    UA_HistoryDataGathering gathering = UA_HistoryDataGathering_Default(1);
    config.historyDatabase = UA_HistoryDatabase_default(gathering);

    UA_Server *server = UA_Server_newWithConfig(&config);
    ns = UA_Server_addNamespace(server, "urn:example:dcs");
    add_named(server, "u", &(UA_Float){5}, UA_TYPES_FLOAT, 0);
    add_named(server, "y", &(UA_Double){6}, UA_TYPES_DOUBLE, 0);
    add_named(server, "enable", &(UA_Boolean){true}, UA_TYPES_BOOLEAN, 0);
    add_named(server, "active", &(UA_Boolean){false}, UA_TYPES_BOOLEAN, 0);
    add_named(server, "heartbeat", &(UA_UInt16){0}, UA_TYPES_UINT16, 0);
    add_named(server, "word", &(UA_UInt16){0x0108}, UA_TYPES_UINT16, 0);
    add_named(server, "array", (UA_Float[]){1, 2, 3}, UA_TYPES_FLOAT, 3);
    add_named(server, "range", &(UA_Range){0, 10}, UA_TYPES_RANGE, 0);
    UA_String mode = UA_STRING("RCAS");
    add_named(server, "mode", &mode, UA_TYPES_STRING, 0);
    add_named(server, "reason", &mode, UA_TYPES_STRING, 0);
    add(server, UA_NODEID_NUMERIC(ns, 7), "beat", &(UA_UInt16){0}, UA_TYPES_UINT16, 0);
    for (int n = 0; n < 300; n++) {
        char name[220];
        snprintf(name, sizeof name, "Site.Area.Unit.%0180d.T%d", 0, n);
        add_named(server, name, &(UA_Double){n}, UA_TYPES_DOUBLE, 0);
    }

    UA_HistorizingNodeIdSettings stored = {
        .historizingBackend = UA_HistoryDataBackend_Memory(1, 1000),
        .maxHistoryDataResponseSize = 10,
        .historizingUpdateStrategy = UA_HISTORIZINGUPDATESTRATEGY_VALUESET,
    };
    UA_NodeId u = UA_NODEID_STRING(ns, "u");
    gathering.registerNodeId(server, gathering.context, &u, stored);
    UA_Server_addRepeatedCallback(server, scan, NULL, 20, NULL);

    if (UA_Server_run_startup(server) != UA_STATUSCODE_GOOD) return 1;
    puts("READY");
    fflush(stdout);
    for (;;) UA_Server_run_iterate(server, true);
}
