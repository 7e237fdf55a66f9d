(* The DCS's side of selfopt's handshake, in IEC 61131-3 structured text.

   THIS CODE HAS RUN ON NO PLC. It is a starting point: adapt it to your loop blocks, review it as
   you would any change to control logic, and prove it with every loop in local before you rely on
   it. docs/commissioning.md explains the logic.

   In every scan, call SelfoptHandshake once, and then SelfoptLoop for each of the agent's loops.
   Give each tag that the agent writes a variable of its own, never a bit of a word or an element
   of an array. Let no tag of the handshake be retained through a restart of the controller. *)

FUNCTION_BLOCK SelfoptHandshake
VAR_INPUT
    Heartbeat : UDINT;          (* handshake.heartbeat, written by the agent *)
    Timeout : TIME := T#5s;     (* three to five agent periods; with a standby, over watch + 2 periods *)
END_VAR
VAR_IN_OUT
    Enable : BOOL;              (* handshake.enable: the operator sets it, and this block clears it *)
    Active : BOOL;              (* handshake.active, written by the agent *)
END_VAR
VAR_OUTPUT
    Alive : BOOL;               (* the heartbeat has changed within the time-out *)
    InControl : BOOL;           (* for SelfoptLoop *)
    Shed : BOOL;                (* alarm: the loops were taken back; the next enable clears it *)
    ScanCounter : UINT;         (* handshake.scan_counter *)
END_VAR
VAR
    Started : BOOL;
    LastHeartbeat : UDINT;
    WasActive : BOOL;
    Changed : BOOL;
    Silence : TON;
END_VAR

(* The value that the heartbeat has after a restart is no sign of life. *)
Changed := Started AND (Heartbeat <> LastHeartbeat);
LastHeartbeat := Heartbeat;
Started := TRUE;

Silence(IN := NOT Changed, PT := Timeout);
IF Changed THEN
    Alive := TRUE;
ELSIF Silence.Q THEN
    IF Alive THEN
        Active := FALSE;        (* a dead agent cannot clear its own flag *)
    END_IF;
    Alive := FALSE;
END_IF;

IF Enable AND ((NOT Alive) OR (WasActive AND (NOT Active))) THEN
    Enable := FALSE;
    Shed := TRUE;
ELSIF Enable THEN
    Shed := FALSE;
END_IF;
WasActive := Active;
InControl := Enable AND Alive;

IF ScanCounter >= 65535 THEN
    ScanCounter := 0;
ELSE
    ScanCounter := ScanCounter + 1;
END_IF;
END_FUNCTION_BLOCK


FUNCTION_BLOCK SelfoptLoop
VAR_INPUT
    InControl : BOOL;           (* from SelfoptHandshake *)
    Remote : BOOL;              (* setpoints.NAME.remote: the operator has given the loop to the agent *)
    Low : REAL;                 (* setpoints.NAME.low: the operator's limit *)
    High : REAL;                (* setpoints.NAME.high *)
    MaxRate : REAL;             (* units per second; above the agent's max_rate and its guards' *)
    ScanSeconds : REAL;         (* the time between two calls *)
END_VAR
VAR_IN_OUT
    RemoteSP : REAL;            (* setpoints.NAME.node, written by the agent *)
    SP : REAL;                  (* setpoints.NAME.working: the controller's setpoint in force *)
END_VAR
VAR_OUTPUT
    Following : BOOL;           (* while true, block the operator's own entry of SP *)
END_VAR
VAR
    Goal : REAL;
    Stride : REAL;
END_VAR

Following := InControl AND Remote AND (Low <= High);

(* Every comparison with NaN is false, so this refuses NaN as well as infinity. *)
IF Following AND (ABS(RemoteSP) < 3.0E38) THEN
    (* Narrowed limits do not move the setpoint by themselves: the agent walks it back. *)
    Goal := LIMIT(MIN(Low, SP), RemoteSP, MAX(High, SP));
    Stride := MaxRate * ScanSeconds;
    SP := LIMIT(SP - Stride, Goal, SP + Stride);
ELSE
    RemoteSP := SP;             (* tracking, which makes every start bumpless *)
END_IF;
END_FUNCTION_BLOCK
