"""An SFTP server on loopback, built on paramiko. Only the `sftp` fixture imports this module."""

import os
import socket
import threading
from contextlib import suppress
from pathlib import Path

import paramiko


class SftpServer:
    """Serves a folder, from a thread, to the users whose passwords are in `logins`."""

    def __init__(self, folder, logins):
        self.connections = []
        self._folder = folder
        self._logins = logins
        self._host_key = paramiko.ECDSAKey.generate()
        self._listener = socket.create_server(("127.0.0.1", 0))
        _host, self.port = self._listener.getsockname()
        threading.Thread(target=self._accept_until_closed, daemon=True).start()

    def _accept_until_closed(self):
        with suppress(OSError):
            while True:
                client, _address = self._listener.accept()
                connection = paramiko.Transport(client)
                self.connections.append(connection)
                connection.add_server_key(self._host_key)
                connection.set_subsystem_handler("sftp", AnyEncodingSubsystem, FolderRequests, self._folder)
                connection.start_server(threading.Event(), PasswordCheck(self._logins))

    def hang_up(self):
        for connection in self.connections:
            connection.close()

    def close(self):
        self.hang_up()
        with self._listener, suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)


class PasswordCheck(paramiko.ServerInterface):
    def __init__(self, logins):
        self._logins = logins

    def check_auth_password(self, username, password):
        return paramiko.AUTH_SUCCESSFUL if password == self._logins.get(username) else paramiko.AUTH_FAILED

    def check_channel_request(self, kind, channel_id):
        return paramiko.OPEN_SUCCEEDED


class AnyEncodingSubsystem(paramiko.SFTPServer):
    """Accepts paths that are not UTF-8, as OpenSSH does."""

    def _process(self, request_type, request_number, message):
        message.get_text = lambda: os.fsdecode(message.get_string())
        super()._process(request_type, request_number, message)


class AnyEncodingEntry(paramiko.SFTPAttributes):
    """An entry of a listing whose name is bytes, in any encoding."""

    def asbytes(self):
        return self.filename


def with_status_code(method):
    """Make a method return SFTP's status code where it fails, or has nothing else to return."""

    def call(self, *arguments):
        try:
            result = method(self, *arguments)
        except OSError as error:
            return paramiko.SFTPServer.convert_errno(error.errno)
        return paramiko.SFTP_OK if result is None else result

    return call


class FolderRequests(paramiko.SFTPServerInterface):
    """Carries out SFTP's requests in a local folder."""

    def __init__(self, server, folder):
        self._folder = folder

    def _local(self, path):
        return Path(f"{self._folder}/{path}")

    @with_status_code
    def open(self, path, flags, attributes):
        handle = paramiko.SFTPHandle(flags)
        handle.readfile = handle.writefile = self._local(path).open("wb" if flags & os.O_WRONLY else "rb")
        return handle

    @with_status_code
    def list_folder(self, path):
        children = self._local(path).iterdir()
        return [AnyEncodingEntry.from_stat(child.lstat(), os.fsencode(child.name)) for child in children]

    @with_status_code
    def stat(self, path):
        return paramiko.SFTPAttributes.from_stat(self._local(path).stat())

    @with_status_code
    def remove(self, path):
        self._local(path).unlink()

    @with_status_code
    def mkdir(self, path, attributes):
        self._local(path).mkdir()

    @with_status_code
    def rmdir(self, path):
        self._local(path).rmdir()

    @with_status_code
    def rename(self, path, to):
        self._local(path).replace(self._local(to))

    lstat = stat
    posix_rename = rename
