PRAGMA application_id = 1246384983;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE bursts (
    run INTEGER NOT NULL REFERENCES runs,
    number INTEGER NOT NULL,           -- from 0 in each run
    point INTEGER NOT NULL,
    stage INTEGER NOT NULL,
    kind TEXT NOT NULL,
    time REAL NOT NULL,                -- the middle of its pulses, on the run's instrument time
    duration REAL NOT NULL,
    waited REAL NOT NULL,              -- set-up and recovery just before it
    wall_time REAL NOT NULL,           -- since 1970
    height REAL NOT NULL,              -- as read back
    pulses INTEGER NOT NULL,
    switches INTEGER NOT NULL,
    PRIMARY KEY (run, number)
) WITHOUT ROWID;
INSERT INTO "bursts" VALUES(1,0,0,1,'search',0.9752,0.6124,0.44,1.79787832295110750193e+09,0.4,40,36);
INSERT INTO "bursts" VALUES(1,1,0,2,'search',1.1326,1.57399999999999984368e-01,0.0,1797878322.96186,0.4,40,33);
INSERT INTO "bursts" VALUES(1,2,0,3,'search',1.73499999999999987565e+00,6.02399999999999824495e-01,0.0,1.79787832297642683984e+09,0.3833,40,29);
INSERT INTO "bursts" VALUES(1,3,0,4,'search',1.89239999999999986002e+00,1.57399999999999984368e-01,0.0,1.79787832299441385263e+09,0.3833,40,21);
INSERT INTO "bursts" VALUES(1,4,0,5,'stage',3.03326999999999902257e+00,1.67933999999999938879e+00,0.0,1.7978783230293762684e+09,0.352,319,5);
INSERT INTO "bursts" VALUES(1,5,0,5,'stage',4.71261,1.67934000000000027696e+00,0.0,1.79787832304425525663e+09,0.407,319,293);
INSERT INTO "bursts" VALUES(1,6,0,6,'stage',6.42282999999999937301e+00,1.74110000000000031405e+00,0.0,1.79787832312360644341e+09,0.3682,335,43);
INSERT INTO "bursts" VALUES(1,7,0,6,'stage',7.71892999999999940285e+00,1.2961,0.0,1.79787832313598918915e+09,0.3682,335,44);
INSERT INTO "bursts" VALUES(1,8,0,6,'shape',9.15509000000000128238e+00,1.13122000000000078046e+00,0.0,1.79787832314227104179e+09,0.2714,177,0);
INSERT INTO "bursts" VALUES(1,9,0,6,'stage',1.08479400000000012481e+01,2.25448000000000092768e+00,0.0,1.79787832315035581588e+09,0.3852,468,338);
INSERT INTO "bursts" VALUES(2,0,0,1,'search',0.9752,0.6124,0.44,1.79787832636453533173e+09,0.4,40,4);
INSERT INTO "bursts" VALUES(2,1,0,2,'search',1.1326,1.57399999999999984368e-01,0.0,1.79787832637718749048e+09,0.4,40,7);
INSERT INTO "bursts" VALUES(2,2,0,3,'search',1.73499999999999987565e+00,6.02399999999999824495e-01,0.0,1.79787832639457440375e+09,0.4167,40,16);
INSERT INTO "bursts" VALUES(2,3,0,4,'stage',2.50034999999999962838e+00,1.3733,0.0,1.79787832641725563997e+09,0.4167,355,172);
INSERT INTO "bursts" VALUES(2,4,0,5,'stage',4.35918,1.8993600000000001593e+00,0.0,1.79787832643868350978e+09,0.4327,376,368);
INSERT INTO "bursts" VALUES(2,5,0,6,'stage',5.12646000000000068297e+00,0.0802000000000005,0.0,1.79787832646313810351e+09,0.4327,20,20);
INSERT INTO "bursts" VALUES(2,6,0,7,'shape',5.7057,6.33280000000000065085e-01,0.0,1.79787832648944497114e+09,0.2878,48,0);
INSERT INTO "bursts" VALUES(2,7,0,7,'shape',6.33898,6.33280000000000065085e-01,0.0,1.79787832649771809581e+09,0.4502,48,48);
INSERT INTO "bursts" VALUES(2,8,1,8,'search',7.40682000000000062556e+00,0.6124,4.40000000000000390798e-01,1.79787832654482603077e+09,0.4,40,4);
INSERT INTO "bursts" VALUES(2,9,1,9,'search',7.56422000000000060992e+00,1.57399999999999984368e-01,0.0,1.79787832655641889568e+09,0.4,40,3);
INSERT INTO "bursts" VALUES(2,10,1,10,'search',8.16662000000000354305e+00,0.602400000000002,0.0,1.79787832656009674073e+09,0.4167,40,22);
INSERT INTO "bursts" VALUES(2,11,1,11,'stage',9.34609000000000378349e+00,1.75654000000000110048e+00,0.0,1.7978783265711421966e+09,0.4081,339,78);
INSERT INTO "bursts" VALUES(2,12,1,12,'stage',1.10852600000000034441e+01,1.7218,0.0,1.79787832658365654943e+09,0.426,330,281);
INSERT INTO "bursts" VALUES(2,13,1,13,'stage',1.17830600000000043083e+01,1.18800000000000238742e-01,0.0,1.79787832659740042691e+09,0.426,30,27);
INSERT INTO "bursts" VALUES(2,14,1,14,'shape',1.23777400000000046274e+01,6.2556000000000011596e-01,0.0,1.79787832660712552064e+09,0.2913,46,0);
INSERT INTO "bursts" VALUES(2,15,1,14,'shape',1.3003300000000004744e+01,6.2556000000000011596e-01,0.0,1.79787832661356520649e+09,0.4491,46,46);
INSERT INTO "bursts" VALUES(2,16,2,15,'stage',1.40672800000000055575e+01,6.124000000000009436e-01,4.3999999999999950262e-01,1.79787832663372731207e+09,0.4081,40,40);
INSERT INTO "bursts" VALUES(2,17,2,16,'search',1.46696800000000067139e+01,6.02400000000001156763e-01,0.0,1.79787832663819861409e+09,0.3,40,0);
INSERT INTO "bursts" VALUES(2,18,2,17,'search',1.52720800000000078711e+01,6.02400000000001156763e-01,0.0,1.79787832664210486411e+09,0.354,40,15);
INSERT INTO "bursts" VALUES(2,19,2,18,'search',1.54294800000000087436e+01,1.57400000000000872546e-01,0.0,1.79787832665186738962e+09,0.354,40,14);
INSERT INTO "bursts" VALUES(2,20,2,19,'search',1.6031880000000008124e+01,6.02400000000001156763e-01,0.0,1.79787832665771770473e+09,0.327,40,0);
INSERT INTO "bursts" VALUES(2,21,2,20,'search',1.6634280000000007504e+01,6.02399999999999380406e-01,0.0,1.79787832666353416437e+09,0.3405,40,2);
INSERT INTO "bursts" VALUES(2,22,2,21,'stage',1.78137500000000095212e+01,1.75654000000000110048e+00,0.0,1.79787832667638015739e+09,0.3509,339,60);
INSERT INTO "bursts" VALUES(2,23,2,22,'stage',1.95645000000000095496e+01,1.74495999999999895635e+00,0.0,1.79787832668999266621e+09,0.363,336,182);
INSERT INTO "bursts" VALUES(2,24,2,23,'stage',2.0962060000000011684e+01,1.05016000000000175873e+00,0.0,1.79787832670555734627e+09,0.3739,156,155);
INSERT INTO "bursts" VALUES(2,25,3,24,'stage',2.22383400000000115421e+01,6.124000000000009436e-01,4.40000000000001278976e-01,1.79787832674227881428e+09,0.4081,40,40);
INSERT INTO "bursts" VALUES(2,26,3,25,'search',2.28407400000000109234e+01,6.02399999999999380406e-01,0.0,1797878326.75336,0.3,40,0);
INSERT INTO "bursts" VALUES(2,27,3,26,'search',2.34431400000000103025e+01,6.02399999999999380406e-01,0.0,1.7978783267579247951e+09,0.354,40,10);
INSERT INTO "bursts" VALUES(2,28,3,27,'search',2.36005400000000093991e+01,1.57399999999999096189e-01,0.0,1.79787832676333236697e+09,0.354,40,13);
INSERT INTO "bursts" VALUES(2,29,3,28,'search',2.42029400000000087804e+01,6.02399999999999380406e-01,0.0,1.79787832677021956447e+09,0.381,40,40);
INSERT INTO "bursts" VALUES(2,30,3,29,'search',2.48053400000000081595e+01,6.02399999999999380406e-01,0.0,1.79787832677441835401e+09,0.3675,40,32);
INSERT INTO "bursts" VALUES(2,31,3,30,'stage',2.56150800000000096186e+01,1.4620800000000002683e+00,0.0,1.79787832678560662276e+09,0.3675,378,296);
INSERT INTO "bursts" VALUES(2,32,3,31,'stage',2.75530400000000099671e+01,1.96884000000000014551e+00,0.0,1.79787832679790306094e+09,0.3519,394,65);
CREATE TABLE events (
    run INTEGER NOT NULL REFERENCES runs,
    wall_time REAL NOT NULL,
    kind TEXT NOT NULL,
    message TEXT NOT NULL
);
CREATE TABLE jobs (
    job INTEGER PRIMARY KEY,
    request TEXT NOT NULL UNIQUE,      -- the request's id, so that a repeat queues nothing
    name TEXT NOT NULL,
    state TEXT NOT NULL DEFAULT 'queued',
    reason TEXT NOT NULL DEFAULT '',
    submitted REAL NOT NULL,
    run INTEGER REFERENCES runs,
    spec TEXT NOT NULL                 -- JSON
);
CREATE TABLE points (
    run INTEGER NOT NULL REFERENCES runs,
    point INTEGER NOT NULL,
    value REAL,
    result TEXT NOT NULL,              -- JSON
    first_burst INTEGER NOT NULL,      -- of its last attempt; any before were at a doubtful value
    fitted_from INTEGER NOT NULL,      -- the first burst behind the estimate
    fitted_to INTEGER,                 -- one past the last; NULL while more may come
    strays TEXT NOT NULL,              -- JSON; the bursts left out as outliers
    restarts TEXT NOT NULL DEFAULT '[]',  -- JSON; each verdict that the curve had moved
    job TEXT NOT NULL DEFAULT '{}',    -- JSON; the tables that a meter was given for it
    PRIMARY KEY (run, point)
);
INSERT INTO "points" VALUES(1,0,NULL,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":136.6082760354417,"b":-52.16582643018627,"midpoint":0.3791813718238109,"width":0.022578425422484533,"a_error":6.89485503024171,"b_error":2.616247898713788,"midpoint_error":0.0004647596617667994,"width_error":0.0011395720275305021,"correlation":-0.016963981666941356,"information":312.1108976293528,"wander":0.0,"missed_counts":0.09256718248684542,"missed_counts_error":0.014493278880128625,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":2113,"stages":6,"instrument_time":11.751180000000002,"warnings":[{"code":"miscounts","message":"The curve does not run from 0 to 1: 9.26 ± 1.4 % of the switches are missed. Midpoint and width are those of the curve between its floor and its ceiling, and their errors allow for the rates. Check the counter''s threshold and wiring. A second step far from this one, or a long tail, looks the same."}],"at":{},"pulse":{"period":0.00386,"width":0.0001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":0,"value":null,"read":{},"began":0.0,"wall_time":1797878322.9511075,"searched":true}',0,0,10,'[]','[]','{}');
INSERT INTO "points" VALUES(2,0,1.0e-06,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":108.83448855092391,"b":-45.75551381535298,"midpoint":0.41704611744955916,"width":0.028340279020259315,"a_error":6.463424649813776,"b_error":2.732742198687769,"midpoint_error":0.000611492278365538,"width_error":0.0016830626067254053,"correlation":-0.5504180723263541,"information":303.05224031217386,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":967,"stages":7,"instrument_time":6.431620000000001,"warnings":[],"at":{"pulse.width":1e-6,"polarity":1.0},"pulse":{"period":0.00386,"width":1e-6,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":0,"value":1e-6,"read":{},"began":0.0,"wall_time":1797878326.3645353,"searched":true}',0,0,8,'[]','[]','{}');
INSERT INTO "points" VALUES(2,1,1.0e-06,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":112.27283393347007,"b":-47.15990313856966,"midpoint":0.4167828367609972,"width":0.027472360539043093,"a_error":6.678611391057538,"b_error":2.8099102982138486,"midpoint_error":0.0005405174952692213,"width_error":0.0016342085044723873,"correlation":-0.42585473619056025,"information":306.1649958984315,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":911,"stages":7,"instrument_time":6.660460000000005,"warnings":[],"at":{"pulse.width":1e-6,"polarity":-1.0},"pulse":{"period":0.00386,"width":1e-6,"polarity":"negative","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":1,"value":1e-6,"read":{},"began":6.43162,"wall_time":1797878326.544826,"searched":true}',8,8,16,'[]','[]','{}');
INSERT INTO "points" VALUES(2,2,0.001,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":129.6893860005904,"b":-47.190988779632804,"midpoint":0.3610509487556521,"width":0.023782977679810746,"a_error":7.541461832572275,"b_error":2.730498634838353,"midpoint_error":0.00043482090906855214,"width_error":0.001382984560019388,"correlation":-0.1254347327304654,"information":307.38153359270353,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1071,"stages":9,"instrument_time":8.171060000000011,"warnings":[],"at":{"pulse.width":0.001,"polarity":-1.0},"pulse":{"period":0.00386,"width":0.001,"polarity":"negative","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":2,"value":0.001,"read":{},"began":13.09208,"wall_time":1797878326.6337273,"searched":true}',16,16,25,'[]','[]','{}');
INSERT INTO "points" VALUES(2,3,0.001,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":132.95761757151317,"b":-48.42983908851379,"midpoint":0.3614935875492848,"width":0.023198368238671337,"a_error":8.072607050619508,"b_error":2.9374547317517865,"midpoint_error":0.0004218953143595484,"width_error":0.0014085038106646229,"correlation":-0.33485589413680283,"information":311.6064365016988,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1012,"stages":8,"instrument_time":7.05032000000001,"warnings":[],"at":{"pulse.width":0.001,"polarity":1.0},"pulse":{"period":0.00386,"width":0.001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":3,"value":0.001,"read":{},"began":21.26314,"wall_time":1797878326.7422788,"searched":true}',25,25,33,'[]','[]','{}');
CREATE TABLE provenance (
    run INTEGER PRIMARY KEY REFERENCES runs,
    config TEXT NOT NULL,              -- JSON
    identities TEXT NOT NULL,          -- JSON
    software_version TEXT NOT NULL,
    seed INTEGER
);
INSERT INTO "provenance" VALUES(1,'{"name": "first", "notes": "", "at": {}, "pulse": {"period": 0.00386, "width": 0.0001, "polarity": "positive", "hold_level": 0.0, "hold_time": 0.0}, "search": {"low": 0.3, "high": 0.5}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true, "aim": "curve"}, "stop": {"information": 300.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*", "client_keys": [], "encrypt_status": true, "notify": []}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.6, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "options": {}, "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "command_time": 0.0, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.1, "false_counts": 0.0, "heating": 0.0, "cooling_time": 0.001, "asymmetry": 0.0, "detection_time": 0.0, "second_step": 0.0, "second_weight": 0.5, "critical_current": 5.5e-07, "capacitance": 1.35e-13, "temperature": 0.3, "modulation": 0.0, "jump_at": [], "jump_size": 0.0, "source_resolution": 0.0, "source_lag": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1"}','0.2.0',1);
INSERT INTO "provenance" VALUES(2,'{"name": "", "notes": "", "at": {}, "pulse": {"period": 0.00386, "width": 0.0001, "polarity": "both", "hold_level": 0.0, "hold_time": 0.0}, "search": {"low": 0.3, "high": 0.5}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true, "aim": "curve"}, "stop": {"information": 300.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*", "client_keys": [], "encrypt_status": true, "notify": []}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.6, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "options": {}, "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "sweep": {"parameter": "pulse.width", "unit": "", "values": [1e-06, 0.001], "step_time": 0.1, "arrival_time": 0.0, "settling_time": 0.0, "max_dead_points": 8}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "command_time": 0.0, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "heating": 0.0, "cooling_time": 0.001, "asymmetry": 0.0, "detection_time": 0.0, "second_step": 0.0, "second_weight": 0.5, "critical_current": 5.5e-07, "capacitance": 1.35e-13, "temperature": 0.3, "modulation": 0.0, "jump_at": [], "jump_size": 0.0, "source_resolution": 0.0, "source_lag": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1"}','0.2.0',1);
CREATE TABLE runs (
    run INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    notes TEXT NOT NULL,
    started REAL NOT NULL,             -- since 1970
    simulated INTEGER NOT NULL,
    bias_resistance REAL,
    sweep TEXT,                        -- JSON
    outcome TEXT,                      -- NULL until the run ends
    reason TEXT NOT NULL DEFAULT '',
    warnings TEXT NOT NULL DEFAULT '[]',  -- JSON; about the bench, not about a curve
    pulses INTEGER NOT NULL DEFAULT 0,
    stages INTEGER NOT NULL DEFAULT 0,
    instrument_time REAL NOT NULL DEFAULT 0,
    axes TEXT                          -- JSON; NULL if `sweep` is the only one
);
INSERT INTO "runs" VALUES(1,'first','',1.79787832284106922149e+09,1,1000000.0,NULL,'completed','the target was reached','[]',2113,6,1.17511800000000015136e+01,'[]');
INSERT INTO "runs" VALUES(2,'','',1.79787832624191188813e+09,1,1000000.0,'{"parameter":"pulse.width","unit":"s","count":4,"name":"pulse.width"}','completed','4 of 4 points have an estimate','[]',3961,31,2.83134600000000098418e+01,'[{"parameter": "pulse.width", "unit": "s", "count": 2, "name": "pulse.width"}, {"parameter": "pulse.polarity", "unit": "", "count": 2, "name": "polarity"}]');
CREATE INDEX bursts_by_point ON bursts (run, point, number);
CREATE INDEX events_by_run ON events (run, kind);
CREATE INDEX jobs_by_state ON jobs (state, job);
COMMIT;
