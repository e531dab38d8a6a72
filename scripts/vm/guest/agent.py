#!/usr/bin/python3 -S
# Runs the host's commands, side by side. Each message is a line of JSON on the virtual serial port: see guest.js.
import base64, glob, json, os, subprocess, threading, time

while not (ports := glob.glob('/dev/vport*')):
    time.sleep(0.05)
port = os.open(ports[0], os.O_RDWR)
turn = threading.Lock()


def send(**message):
    data = (json.dumps(message) + '\n').encode()
    with turn:
        while data:
            data = data[os.write(port, data):]


def feed(pipe, data):
    try:
        with pipe:
            pipe.write(data)
    except BrokenPipeError:
        pass


def run(id, script, args, input):
    child = subprocess.Popen(['sh', '-ec', script, 'sh', *args], cwd='/root', start_new_session=True,
                             stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    threading.Thread(target=feed, args=(child.stdin, base64.b64decode(input))).start()
    for line in child.stdout:
        send(id=id, line=line.decode(errors='replace').removesuffix('\n'))
    send(id=id, status=child.wait())


os.environ.update(HOME='/root', LC_ALL='C.UTF-8')
send(ready=True)
for request in open(port, 'rb'):
    threading.Thread(target=run, kwargs=json.loads(request)).start()
